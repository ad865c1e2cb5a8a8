//! Results go to standard output and remarks to standard error. A closed pipe causes no panic.

use std::fmt::Display;
use std::io::{self, Write};

use anyhow::Result;
use serde::Serialize;

use crate::auth::records::Tenant;
use crate::base::settings::suggestion;
use crate::base::warning::Warning;

pub fn say(text: impl Display) -> Result<()> {
    Ok(writeln!(io::stdout(), "{text}")?)
}

pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

pub fn warn(doubts: &[Warning]) {
    for doubt in doubts {
        note(format!("Warning: {}", harmless(&doubt.to_string())));
    }
}

pub fn agrees(question: &str) -> Result<bool> {
    write!(io::stderr(), "{question} [y/N] ")?;
    let mut reply = String::new();
    io::stdin().read_line(&mut reply)?;
    Ok(["y", "yes"].contains(&&*reply.trim().to_lowercase()))
}

pub fn json(value: &impl Serialize) -> Result<()> {
    say(serde_json::to_string_pretty(value)?)
}

pub fn is_closed(error: &anyhow::Error) -> bool {
    error.chain().count() == 1
        && error.downcast_ref().is_some_and(|error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe)
}

pub fn table<const N: usize>(titles: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> Result<()> {
    let rows = rows.into_iter().map(|row| row.map(|cell| harmless(&cell)));
    let rows: Vec<_> = std::iter::once(titles.map(String::from)).chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0));
    for row in &rows {
        let cells: Vec<_> =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:0$}", width.min(200))).collect();
        say(cells.join("  ").trim_end())?;
    }
    Ok(())
}

/// Other people's text must not steer the terminal.
pub fn harmless(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { c.escape_default().to_string() } else { c.to_string() })
        .collect()
}

pub fn or_dash(value: Option<impl Display>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// A path as it would be typed into a shell.
pub fn quoted(path: &std::path::Path) -> String {
    let text = path.display().to_string();
    let is_plain = text.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c));
    if is_plain { text } else { format!("'{}'", text.replace('\'', r"'\''")) }
}

/// A mistyped id makes a tenant in place of changing one.
pub fn new_tenant(id: &str, others: &[Tenant]) {
    match suggestion(id, others.iter().map(|tenant| &*tenant.id)) {
        hint if hint.is_empty() => note(format!("Made the new tenant `{id}`.")),
        hint => {
            note(format!("Made the new tenant `{id}`{hint} If so, `tollgate tenants remove` undoes this."))
        }
    }
}
