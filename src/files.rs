//! Reading files as people save them, and writing them so that a power cut leaves old or new.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use anyhow::{Context, Result, bail};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use tempfile::NamedTempFile;

pub const PRIVATE: u32 = 0o600;
pub const PUBLIC: u32 = 0o644;

pub fn read_text(path: &Path) -> Result<String> {
    fs::read(path)
        .map_err(Into::into)
        .and_then(decode)
        .with_context(|| format!("cannot read {}", path.display()))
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

/// Reads a file that holds one token or secret. No error quotes it.
pub fn read_secret(path: &Path) -> Result<String> {
    one_line(&read_text(path)?).with_context(|| format!("cannot use {}", path.display()))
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
    fs::set_permissions(path, Permissions::from_mode(mode))?;
    hand_over(&File::open(path)?, &fs::metadata(folder_of(path))?);
    Ok(())
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn stage(path: &Path, contents: &[u8], mode: u32) -> io::Result<NamedTempFile> {
    let mut staged = tempfile::Builder::new().prefix(".tollgate-").tempfile_in(folder_of(path))?;
    let (model, mode) = match fs::metadata(path) {
        Ok(old) => (old.clone(), old.mode() & 0o777),
        Err(_) => (fs::metadata(folder_of(path))?, mode),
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
