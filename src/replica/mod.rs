//! The box's own copy of the records.

mod tables;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use self::tables::Tables;
use crate::records;
use crate::watched::Watched;

pub fn watch_file(path: &Path) -> anyhow::Result<Arc<Watched<Tables>>> {
    let path = PathBuf::from(path);
    Watched::load(vec![path.clone()], move || Ok(Tables::from(records::file::load(&path)?)))
}
