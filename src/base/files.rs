//! Reading files as people save them, and writing them so that a power cut leaves old or new.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use tempfile::NamedTempFile;

/// In a setgid folder, such as the packaged /etc/tollgate, its group may read it as well.
pub const PRIVATE: u32 = 0o600;
pub const OWNER_ONLY: u32 = 0o400;
const SETGID: u32 = 0o2000;
pub const PUBLIC: u32 = 0o644;

/// Files that have been read already, for code that would otherwise read them again.
#[derive(Default)]
pub struct Contents(Vec<(PathBuf, io::Result<Vec<u8>>)>);

impl Contents {
    pub fn read(paths: &[PathBuf]) -> Self {
        Self(paths.iter().map(|path| (path.clone(), fs::read(path))).collect())
    }

    /// In the order of their paths, with `None` for a file that could not be read.
    pub fn all(&self) -> impl Iterator<Item = Option<&[u8]>> {
        self.0.iter().map(|(_, bytes)| bytes.as_deref().ok())
    }

    /// Hands a file's bytes over. One that is not here is read now.
    pub fn bytes(&mut self, path: &Path) -> Result<Vec<u8>> {
        let bytes = match self.0.iter().position(|(own, _)| own == path) {
            Some(at) => self.0.remove(at).1,
            None => fs::read(path),
        };
        bytes.with_context(|| format!("cannot read {}", path.display()))
    }

    pub fn text(&mut self, path: &Path) -> Result<String> {
        decode(self.bytes(path)?).with_context(|| format!("cannot read {}", path.display()))
    }

    /// For a file that holds one token or secret. No error quotes it.
    pub fn secret(&mut self, path: &Path) -> Result<String> {
        one_line(&self.text(path)?).with_context(|| format!("cannot use {}", path.display()))
    }
}

pub fn read_text(path: &Path) -> Result<String> {
    Contents::default().text(path)
}

pub fn read_secret(path: &Path) -> Result<String> {
    Contents::default().secret(path)
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark.
pub fn decode(bytes: Vec<u8>) -> Result<String> {
    let (encoding, mark) = Encoding::for_bom(&bytes).unwrap_or(match bytes[..] {
        [1..=255, 0, 1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, 0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    if encoding != UTF_8 {
        let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]);
        return text.map(String::from).context("it is damaged UTF-16 text; save it as UTF-8");
    }
    match String::from_utf8(bytes) {
        Ok(mut text) => {
            text.drain(..mark);
            Ok(text)
        }
        Err(error) => {
            let before = &error.as_bytes()[..error.utf8_error().valid_up_to()];
            bail!("line {} is not UTF-8 text; save the file as UTF-8", before.split(|&b| b == b'\n').count())
        }
    }
}

pub fn one_line(text: &str) -> Result<String> {
    match text.trim() {
        "" => bail!("it is empty"),
        line if line.contains(char::is_control) => bail!("it must hold one line and nothing else"),
        line => Ok(line.to_owned()),
    }
}

/// Replaces a file atomically. An existing file keeps its owner and mode; a link keeps its target.
pub fn replace(path: &Path, contents: &[u8], mode: u32) -> Result<()> {
    let path = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
    let write = || {
        stage(&path, contents, mode)?.persist(&path)?;
        File::open(folder_of(&path))?.sync_all()
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}

/// Writes a file that must not exist yet.
pub fn create(path: &Path, contents: &[u8], mode: u32) -> Result<()> {
    let write = || {
        create_folder(folder_of(path), 0o755)?;
        stage(path, contents, mode)?.persist_noclobber(path)?;
        File::open(folder_of(path))?.sync_all()
    };
    write().with_context(|| format!("cannot create {}", path.display()))
}

pub fn create_folder(path: &Path, mode: u32) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    create_folder(folder_of(path), 0o755)?;
    fs::create_dir(path)?;
    let parent = fs::metadata(folder_of(path))?;
    hand_over(&File::open(path)?, &parent);
    fs::set_permissions(path, Permissions::from_mode(mode | parent.mode() & SETGID))?;
    Ok(())
}

/// Whether SQLite could not get at a file, which says nothing against what it holds.
pub fn is_out_of_reach(error: &anyhow::Error) -> bool {
    use rusqlite::ErrorCode::{CannotOpen, DatabaseBusy, DatabaseLocked, PermissionDenied};
    let code = error.downcast_ref().and_then(rusqlite::Error::sqlite_error_code);
    matches!(code, Some(CannotOpen | DatabaseBusy | DatabaseLocked | PermissionDenied))
}

/// Moves a damaged file out of the way, under a name that nothing has yet.
pub fn set_aside(path: &Path) -> io::Result<PathBuf> {
    move_aside(path, path, "damaged")
}

/// The new name is `base`, the reason and a number.
pub fn move_aside(path: &Path, base: &Path, reason: &str) -> io::Result<PathBuf> {
    let mut names = (1..).map(|number| base.with_added_extension(format!("{reason}-{number}")));
    let aside = names.find(|name| !name.exists()).unwrap_or_default();
    fs::rename(path, &aside)?;
    // SQLite's side files belong with their database, and would corrupt the next one.
    for suffix in ["-journal", "-wal", "-shm"] {
        let [from, to] = [path, &aside].map(|base| format!("{}{suffix}", base.display()));
        let _ = fs::rename(from, to);
    }
    Ok(aside)
}

/// A file that a later release wrote. It is refused, and left as it is.
#[derive(Debug)]
pub struct NewerFormat(String);

impl NewerFormat {
    pub fn check(path: &Path, found: u32, known: u32) -> Result<(), Self> {
        if found <= known {
            return Ok(());
        }
        let path = path.display();
        Err(Self(format!(
            "{path} is in format version {found}, and this Tollgate reads version {known}; upgrade Tollgate"
        )))
    }
}

impl std::fmt::Display for NewerFormat {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for NewerFormat {}

/// Reads one of the gateway's own small JSON files. One that is absent or damaged gives nothing.
pub fn load_state<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, NewerFormat> {
    let Ok(bytes) = fs::read(path) else { return Ok(None) };
    let value: Value = serde_json::from_slice(&bytes).unwrap_or_default();
    NewerFormat::check(
        path,
        value["version"].as_u64().map_or(0, |version| version.try_into().unwrap_or(u32::MAX)),
        1,
    )?;
    let state = serde_json::from_value(value).ok();
    if state.is_none() {
        tracing::warn!("{} is damaged, and was set aside", path.display());
        let _ = set_aside(path);
    }
    Ok(state)
}

pub fn save_state(path: &Path, state: &impl Serialize) -> Result<()> {
    #[derive(Serialize)]
    struct Versioned<State> {
        version: u32,
        #[serde(flatten)]
        state: State,
    }
    replace(path, &serde_json::to_vec(&Versioned { version: 1, state })?, PRIVATE)
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn stage(path: &Path, contents: &[u8], mode: u32) -> io::Result<NamedTempFile> {
    let mut staged = tempfile::Builder::new().prefix(".tollgate-").tempfile_in(folder_of(path))?;
    let (model, mode) = match fs::metadata(path) {
        Ok(old) => (old.clone(), old.mode() & 0o777),
        Err(_) => {
            let folder = fs::metadata(folder_of(path))?;
            let is_shared = mode == PRIVATE && folder.mode() & SETGID != 0;
            (folder, if is_shared { 0o640 } else { mode })
        }
    };
    hand_over(staged.as_file(), &model);
    staged.as_file().set_permissions(Permissions::from_mode(mode))?;
    staged.write_all(contents)?;
    staged.as_file().sync_all()?;
    Ok(staged)
}

/// Keeps what `sudo tollgate …` writes readable by the service. Only root may give files away.
fn hand_over(file: &File, model: &fs::Metadata) {
    if std::os::unix::fs::fchown(file, Some(model.uid()), Some(model.gid())).is_err() {
        let _ = std::os::unix::fs::fchown(file, None, Some(model.gid()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn notepad_encodings_decode_alike() {
        let little: Vec<u8> = "ab ä".encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = "\u{feff}ab ä".encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in
            ["ab ä".into(), "\u{feff}ab ä".into(), [&[0xff, 0xfe], &little[..]].concat(), little, big]
        {
            assert_eq!(decode(bytes).unwrap(), "ab ä");
        }
        assert!(decode(b"a\nb\xe4".to_vec()).unwrap_err().to_string().contains("line 2"));
    }
}
