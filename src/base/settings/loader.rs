//! What reading a gateway's config and a store's have in common.

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::document::{Document, Invalid, KeyPath};
use crate::base::clock::{self, Clock};
use crate::base::files;

/// What each part of a config file is checked with.
pub struct Loader<'a> {
    pub document: Document<'a>,
    pub clock: Arc<Clock>,
    /// The systemd unit that runs this config.
    pub unit: &'static str,
    folder: PathBuf,
    named: RefCell<Vec<PathBuf>>,
}

impl<'a> Loader<'a> {
    pub fn new(path: &'a Path, text: &'a str, clock: Arc<Clock>) -> Result<Self, Invalid> {
        if let Ok(modified) = path.metadata().and_then(|file| file.modified()) {
            clock.set_config_date(modified.into(), clock::uptime());
        }
        let folder = files::folder_of(path);
        let folder = std::path::absolute(folder).unwrap_or_else(|_| folder.to_owned());
        Ok(Self {
            document: Document::parse(path, text)?,
            clock,
            unit: "tollgate.service",
            folder,
            named: RefCell::default(),
        })
    }

    /// Relative paths start at the config file's folder, and `$CREDENTIALS_DIRECTORY` is systemd's.
    pub fn path(&self, written: &Path) -> PathBuf {
        // Commands run outside the service, where the variable is not set.
        let credentials = || {
            std::env::var_os("CREDENTIALS_DIRECTORY")
                .map_or_else(|| Path::new("/run/credentials").join(self.unit), PathBuf::from)
        };
        let path = written
            .strip_prefix("$CREDENTIALS_DIRECTORY")
            .map_or_else(|_| self.folder.join(written), |name| credentials().join(name));
        self.named.borrow_mut().push(path.clone());
        path
    }

    /// Every path that has been resolved so far.
    pub fn named_paths(&self) -> Vec<PathBuf> {
        self.named.borrow().clone()
    }

    /// Reports that something which every config needs is absent.
    pub fn require(&mut self, present: bool, key: &str, message: &str) {
        if !present && !self.document.dropped(&KeyPath::of(key)) {
            self.document.lacks(&KeyPath::default(), message);
        }
    }
}

pub fn read(path: &Path) -> Result<String, Invalid> {
    if path.try_exists().is_ok_and(|exists| !exists) {
        let path = path.display();
        return Err(Invalid(format!(
            "there is no {path}; name a config with --config, or make one with `tollgate init`"
        )));
    }
    Ok(files::read_text(path)?)
}
