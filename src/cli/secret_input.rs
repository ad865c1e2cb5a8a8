//! Secrets come from a file or from standard input, and never from the command line.

use std::io::{IsTerminal, Read};
use std::path::Path;

use anyhow::Result;

use super::output::note;
use super::usage;
use crate::base::files;

pub fn read_secret(file: Option<&Path>, what: &str) -> Result<String> {
    if let Some(file) = file {
        return files::read_secret(file);
    }
    read_optional_secret(what)?.map_or_else(|| usage(format!("there is no {what} on standard input")), Ok)
}

pub fn read_optional_secret(what: &str) -> Result<Option<String>> {
    let text = read_text(what)?;
    let secret = (!text.trim().is_empty()).then(|| files::one_line(&text)).transpose();
    secret.or_else(|error| usage(format!("cannot use the {what} on standard input: {error}")))
}

/// One line from a terminal, and everything from a pipe.
pub fn read_text(what: &str) -> Result<String> {
    let mut bytes = Vec::new();
    if std::io::stdin().is_terminal() {
        note(format!("Paste the {what}, then press Enter:"));
        std::io::BufRead::read_until(&mut std::io::stdin().lock(), b'\n', &mut bytes)?;
    } else {
        std::io::stdin().take(1 << 20).read_to_end(&mut bytes)?;
    }
    files::decode(bytes).or_else(|error| usage(format!("cannot use the {what} on standard input: {error}")))
}
