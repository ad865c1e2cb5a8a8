//! Which config file a command means.

use std::path::{Path, PathBuf};

const GATEWAY: &str = "/etc/tollgate/tollgate.toml";
const STORE: &str = "/etc/tollgate/store/store.toml";

pub struct ConfigPath {
    named: Option<PathBuf>,
    /// Whether `--config` named it, which beats any variable.
    pub is_from_flag: bool,
}

impl ConfigPath {
    pub fn new(flag: Option<PathBuf>) -> Self {
        Self { is_from_flag: flag.is_some(), named: flag.or_else(|| variable("TOLLGATE_CONFIG")) }
    }

    pub fn of_gateway(&self) -> PathBuf {
        self.first_of(&[GATEWAY])
    }

    pub fn of_store(&self) -> PathBuf {
        self.first_of(&[STORE])
    }

    /// For a command that serves both.
    pub fn of_either(&self) -> PathBuf {
        self.first_of(&[GATEWAY, STORE])
    }

    /// A folder stands for the file of the usual name in it.
    fn first_of(&self, usual: &[&str]) -> PathBuf {
        let usual = usual.iter().map(Path::new);
        let candidates: Vec<_> = match &self.named {
            Some(folder) if folder.is_dir() => {
                usual.filter_map(Path::file_name).map(|name| folder.join(name)).collect()
            }
            Some(file) => vec![file.clone()],
            None => usual.map(Into::into).collect(),
        };
        let may_exist = |path: &&PathBuf| path.try_exists().unwrap_or(true);
        candidates.iter().find(may_exist).or(candidates.first()).cloned().unwrap_or_default()
    }
}

pub fn variable(name: &str) -> Option<PathBuf> {
    std::env::var_os(name).filter(|value| !value.is_empty()).map(Into::into)
}
