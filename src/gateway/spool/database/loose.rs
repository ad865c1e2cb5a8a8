//! Reading requests as 0.1 and 0.2 kept them: a row in `entries` and one in `parcels` for each.

use std::sync::Arc;

use anyhow::Result;
use rusqlite::{OptionalExtension, Row};
use serde::Deserialize;

use super::file::{File, is_damage, text};
use crate::base::clock::Time;
use crate::gateway::spool::entry::{Entry, Form, Lane, State};
use crate::gateway::spool::request::{Destination, Marks, Position, Stored};
use crate::gateway::spool::seal::Seal;

const COLUMNS: &str = "ticket, id, holder, upstream, url, size, label, dead";

#[derive(Default, Deserialize)]
#[serde(default)]
struct Label {
    queued_at: Time,
    route: String,
    subject: Option<String>,
    tenant: Option<String>,
    marks: Marks,
}

pub fn scan(
    file: &File,
    on_damage: &mut dyn FnMut(anyhow::Error) -> Result<()>,
    mut visit: impl FnMut(Lane, Entry),
) -> Result<()> {
    if !file.has_table("entries")? {
        return Ok(());
    }
    let query = format!("SELECT {COLUMNS} FROM entries WHERE ticket > ?1 ORDER BY ticket");
    file.scan(&query, on_damage, |row| read(file, row).map(|(lane, entry)| visit(lane, entry)))
}

pub fn entries(file: &File, positions: &[Position]) -> Result<Vec<Entry>> {
    let mut query = file.sql.prepare_cached(&format!("SELECT {COLUMNS} FROM entries WHERE ticket = ?1"))?;
    let mut entries: Vec<Entry> = Vec::new();
    for position in positions {
        if let Some((_, mut entry)) = query.query_row([position], |row| read(file, row)).optional()? {
            if let Some(last) = entries.last().filter(|last| last.state == entry.state) {
                entry.state = last.state.clone();
            }
            entries.push(entry);
        }
    }
    Ok(entries)
}

pub fn requests(file: &File, seal: &Seal, entries: &[Entry]) -> Result<Vec<(Position, Stored)>> {
    let mut requests = Vec::new();
    for Entry { position, id, .. } in entries {
        let sealed = file.sealed("SELECT sealed FROM parcels WHERE ticket = ?1", *position);
        let sealed = sealed.or_else(|error| if is_damage(&error) { Ok(None) } else { Err(error) })?;
        let request = sealed.and_then(|sealed| Stored::from_whole(seal.open(id, sealed).ok()?.into(), id));
        requests.extend(request.map(|request| (*position, request)));
    }
    Ok(requests)
}

pub fn delete(file: &File, positions: &[Position]) -> Result<()> {
    positions.iter().try_for_each(|position| {
        file.run("DELETE FROM entries WHERE ticket = ?1", [position])?;
        file.run("DELETE FROM parcels WHERE ticket = ?1", [position])
    })
}

fn read(file: &File, row: &Row<'_>) -> rusqlite::Result<(Lane, Entry)> {
    let Label { queued_at, route, subject, tenant, marks } =
        serde_json::from_str(&text(row, 6)?).unwrap_or_default();
    let (position, holder) = (row.get(0)?, row.get::<_, i64>(2)?.cast_unsigned());
    let destination = Destination { name: text(row, 3)?, url: text(row, 4)? };
    let dead = Some(text(row, 7)?).filter(|why| !why.is_empty()).map(Arc::from);
    let answer_size = dead.as_ref().and_then(|_| {
        let mut query =
            file.sql.prepare_cached("SELECT length(sealed) FROM answers WHERE ticket = ?1").ok()?;
        query.query_row([position], |row| row.get(0)).ok()
    });
    // Nothing says whether it has been sent before.
    let state = Arc::new(State { marks, form: Form::Alone, dead, answer_size, ..State::default() });
    let entry = Entry { position, id: text(row, 1)?.into(), queued_at, size: row.get(5).unwrap_or(0), state };
    Ok((Lane { holder, destination, route, subject, tenant, promise: Default::default() }, entry))
}
