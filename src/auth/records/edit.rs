//! Changing a records file: one writer at a time, atomically, and with ops' comments kept.

use std::collections::HashMap;
use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use serde::Serialize;
use serde_json::Value as Json;
use toml_edit::{ArrayOfTables, DocumentMut, InlineTable, Item, Table, TableLike, Value};

use super::{Records, file};
use crate::base::files;

/// Applies `change`, and writes the file only if it succeeds and changes something.
pub fn edit<T>(path: &Path, change: impl FnOnce(&mut Records) -> Result<T>) -> Result<T> {
    // The folder is locked, since the file itself is replaced.
    let real = std::fs::canonicalize(path).with_context(|| format!("cannot read {}", path.display()))?;
    let folder = File::open(files::folder_of(&real))?;
    folder.lock().context("cannot lock the records file's folder")?;

    let text = files::read_text(path)?;
    let before = file::parse(path, &text)?;
    let mut after = before.clone();
    let outcome = change(&mut after)?;
    if after == before {
        return Ok(outcome);
    }
    // A file with nothing at all in it would count as half-saved.
    let is_emptied = after == Records::default();
    if is_emptied || after.least_version() > before.version.unwrap_or(1) {
        after.version = Some(after.least_version());
    }
    let text = match file::is_json(path) {
        true => serde_json::to_string_pretty(&after)? + "\n",
        false => patch_toml(&text, &before, &after)?,
    };
    ensure!(
        file::parse(path, &text)? == after,
        "{} was left as it is: the edit did not read back",
        path.display()
    );
    files::replace(path, text.as_bytes(), files::PRIVATE)?;
    Ok(outcome)
}

fn patch_toml(text: &str, before: &Records, after: &Records) -> Result<String> {
    let mut document: DocumentMut = text.parse()?;
    if let Some(version) = after.version
        && after.version != before.version
    {
        set_value(document.as_table_mut(), "version", Value::from(version.cast_signed()));
    }
    patch_list(&mut document, "tenants", &before.tenants, &after.tenants)?;
    patch_list(&mut document, "keys", &before.keys, &after.keys)?;
    patch_list(&mut document, "revoked_tokens", &before.revoked_tokens, &after.revoked_tokens)?;
    let patched = document.to_string();
    Ok(if text.contains("\r\n") { patched.replace("\r\n", "\n").replace('\n', "\r\n") } else { patched })
}

/// Records keep their order, and new ones come last. A list that loses a record changes in no other way.
fn patch_list<T: Serialize + PartialEq>(
    document: &mut DocumentMut,
    list: &str,
    before: &[T],
    after: &[T],
) -> Result<()> {
    if before == after {
        return Ok(());
    }
    if after.len() < before.len() {
        let at = before.iter().zip(after).take_while(|(old, new)| old == new).count();
        match &mut document[list] {
            Item::ArrayOfTables(tables) => drop(tables.remove(at)),
            Item::Value(Value::Array(values)) => drop(values.remove(at)),
            _ => bail!("the records file has an unexpected layout"),
        }
        return Ok(());
    }
    if before.is_empty() && document.get(list).is_none_or(|item| !has_comment(document, list, item)) {
        document.insert(list, Item::ArrayOfTables(ArrayOfTables::new()));
    }
    for (index, record) in
        after.iter().enumerate().filter(|(index, record)| before.get(*index) != Some(record))
    {
        let old = before.get(index).map(fields).transpose()?;
        let entry: Option<&mut dyn TableLike> = match &mut document[list] {
            Item::ArrayOfTables(tables) => {
                if old.is_none() {
                    tables.push(Table::new());
                }
                tables.get_mut(index).map(|table| table as _)
            }
            Item::Value(Value::Array(values)) => {
                if old.is_none() {
                    values.push_formatted(Value::from(InlineTable::new()).decorated("\n  ", ""));
                }
                values.get_mut(index).and_then(Value::as_inline_table_mut).map(|table| table as _)
            }
            _ => None,
        };
        patch_entry(
            entry.context("the records file has an unexpected layout")?,
            old.unwrap_or_default(),
            fields(record)?,
        );
    }
    Ok(())
}

fn has_comment(document: &DocumentMut, list: &str, item: &Item) -> bool {
    let above = document.key(list).and_then(|key| key.leaf_decor().prefix()?.as_str());
    above.is_some_and(|text| text.contains('#')) || item.to_string().contains('#')
}

fn patch_entry(entry: &mut dyn TableLike, old: Vec<(String, Json)>, new: Vec<(String, Json)>) {
    let mut old: HashMap<_, _> = old.into_iter().collect();
    for (field, value) in new {
        if old.remove(&field).as_ref() == Some(&value) {
            continue;
        }
        set_value(entry, &field, to_toml(&value));
    }
    for (field, gone) in old {
        // A flag is switched off rather than removed, which keeps the comment beside it.
        if gone.is_boolean() {
            set_value(entry, &field, false.into());
        } else {
            entry.remove(&field);
        }
    }
}

/// Keeps the comments around the old value.
fn set_value(entry: &mut dyn TableLike, field: &str, mut value: Value) {
    match entry.get_mut(field).and_then(Item::as_value_mut) {
        Some(written) => {
            *value.decor_mut() = written.decor().clone();
            *written = value;
        }
        None => drop(entry.insert(field, Item::Value(value))),
    }
}

/// A record's fields, in the order that people read them.
fn fields(record: &impl Serialize) -> Result<Vec<(String, Json)>> {
    const FIRST: [&str; 5] = ["id", "name", "tenant", "status", "scopes"];
    let mut fields: Vec<_> =
        serde_json::to_value(record)?.as_object().cloned().into_iter().flatten().collect();
    fields.sort_by_key(|(field, _)| FIRST.iter().position(|first| first == field).unwrap_or(FIRST.len()));
    Ok(fields)
}

fn to_toml(value: &Json) -> Value {
    match value {
        Json::Bool(flag) => (*flag).into(),
        Json::Array(items) => items.iter().map(to_toml).collect(),
        text => text.as_str().unwrap_or_default().into(),
    }
}
