//! `verify`, with firewalls that come and go between a box and its cloud.

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use futures_util::FutureExt;
use http::StatusCode;
use parking_lot::Mutex;

use super::pick;
use crate::gateway::verify::answer::{self, Answer, Denial};

type Reply = (u16, &'static str);

const DENIALS: [Reply; 3] = [(401, ""), (401, r#"{"error":"key"}"#), (403, r#"{"detail":"no key"}"#)];
const FIREWALLS: [Reply; 7] = [
    (403, ""),
    (403, "Zugriff verweigert"),
    (403, r#"{"message":"Forbidden"}"#),
    (403, "<html>Blocked</html>"),
    (401, "<!DOCTYPE html>Sign in"),
    (200, "OK"),
    (503, ""),
];

pub struct Cloud {
    denial: Reply,
    usual_denial: Mutex<Option<Denial>>,
}

impl Cloud {
    pub fn new(rng: &mut Rng) -> Self {
        Self { denial: pick(rng, &DENIALS), usual_denial: Mutex::default() }
    }

    /// Asks about a good key or a bad one, with or without a firewall in the way.
    pub fn ask(&self, rng: &mut Rng) -> Result<()> {
        let (is_good, firewall) = (rng.bool(), rng.bool().then(|| pick(rng, &FIREWALLS)));
        let answer_to = |is_good| {
            let (status, body) = firewall.unwrap_or(if is_good { (200, "{}") } else { self.denial });
            Answer::read(StatusCode::from_u16(status).unwrap_or_default(), Some(body.as_bytes()))
        };
        let knows_its_denial = self.denial.0 == 401 || self.usual_denial.lock().is_some();
        let answer = answer::confirm(answer_to(is_good), &self.usual_denial, async { answer_to(false) });
        let is_right = match answer.now_or_never().context("it waited")? {
            Answer::Accepted => is_good && firewall.is_none(),
            Answer::Refused(_) => !is_good && firewall.is_none(),
            Answer::Unconfirmed(_) | Answer::Uncompared(..) | Answer::Unclear(_) => {
                firewall.is_some() || !is_good && !knows_its_denial
            }
        };
        ensure!(is_right, "verify is misled: the key is good: {is_good}, the firewall says {firewall:?}");
        Ok(())
    }
}
