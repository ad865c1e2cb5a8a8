//! How whatever depends on the records hears that they have changed.

use tokio::sync::{Notify, watch};

#[derive(Default)]
pub struct Signals {
    pub central_limits: Notify,
    /// Anything that can change a verdict, which includes the config and issuers' keys.
    pub verdicts: watch::Sender<()>,
}

impl Signals {
    pub fn verdicts_may_differ(&self) {
        self.verdicts.send_replace(());
    }
}
