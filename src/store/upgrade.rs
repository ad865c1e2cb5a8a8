//! Making the store's tables, and bringing what an earlier release wrote up to date.

use std::collections::HashSet;

use anyhow::Result;
use serde_json::json;

use super::db::{Row, Sql, schema};
use super::transaction::{self, AuditEntry, Record, Revision, Transaction, Writer, add_revision};
use super::words::{LoadedKeys, LoadedTenants};
use crate::auth::records::words::keys::{KeyCells, KeyRow};
use crate::auth::records::words::own_key::OwnKey;
use crate::auth::records::words::tenants::{TenantCells, TenantRow};
use crate::auth::records::words::terms::Terms;
use crate::auth::records::words::vendor_row::{RowState, VendorRow};
use crate::auth::records::{Key, Tenant};
use crate::base::clock::Time;
use crate::base::name::Name;

/// What 0.2 put where the mirror could not read whose key it was.
const NO_TENANT: &str = "(unreadable)";
const FIRST_WITH_WORDS: u32 = 3;

pub fn prepare(sql: &mut dyn Sql) -> Result<Revision> {
    let from = schema::version(sql)?;
    schema::migrate(sql, schema::VERSION)?;
    if from == 0 {
        add_revision(sql, 0)?;
    } else if from < FIRST_WITH_WORDS {
        find_the_authors(sql)?;
    }
    if from < FIRST_WITH_WORDS {
        sql.query("DROP TABLE mirrored", &[])?;
        sql.query("DROP TABLE barred", &[])?;
    }
    Revision::head(sql)
}

/// Turns each record into the words that give it again, so that no verdict changes.
fn find_the_authors(sql: &mut dyn Sql) -> Result<()> {
    let set_by_admins = set_by_admins(sql)?;
    let writer = Writer { actor: "upgrade", now: Time::system(), keep_changes: i64::from(u32::MAX) };
    transaction::commit(sql, writer, |transaction| {
        in_slices::<Tenant>(transaction, tenants_to_words)?;
        in_slices::<Key>(transaction, |transaction, rows| keys_to_words(transaction, rows, &set_by_admins))?;
        keep_other_revocations(transaction)?;
        let entry = AuditEntry { action: "store.upgrade", tenant: None, target: None, detail: json!({}) };
        Ok(((), Some(entry).filter(|_| transaction.has_written())))
    })?;
    sql.query("DELETE FROM digests", &[])?;
    transaction::recount_digests(sql)?.save(sql)
}

/// Each row holds an id, its record, the state of the vendor's row, and the hash if the operator has barred it.
fn in_slices<R: Record>(
    transaction: &mut Transaction<'_>,
    take: impl Fn(&mut Transaction<'_>, &[Row]) -> Result<()>,
) -> Result<()> {
    let query = "SELECT records.id, record, state, barred.sha256 FROM records
        LEFT JOIN mirrored ON mirrored.kind = records.kind AND mirrored.id = records.id
        LEFT JOIN barred ON barred.sha256 = records.sha256
        WHERE records.kind = $1 AND records.id > $2 ORDER BY records.id LIMIT 4096";
    let mut after = String::new();
    loop {
        let rows = transaction.sql.query(query, &[R::KIND.into(), after.into()])?;
        let Some(last) = rows.last() else { return Ok(()) };
        after = last.text(0)?.into();
        take(transaction, &rows)?;
    }
}

fn tenants_to_words(transaction: &mut Transaction<'_>, rows: &[Row]) -> Result<()> {
    let mut loaded = LoadedTenants::load(transaction.sql, Vec::new())?;
    for row in rows {
        let tenant: Tenant = row.json(1)?;
        let words = loaded.of(&tenant.id);
        // While no mirror ran, the operator could change what a row had left behind.
        let Some(state) =
            row.maybe_text(2).filter(|state| *state != RowState::Gone.name() || tenant.suspended)
        else {
            words.own = Some(tenant);
            continue;
        };
        let cells = TenantCells {
            usual_grace_until: tenant.grace_until.filter(|_| tenant.is_overdue()),
            speaks_of_suspension: None,
            tenant: Some(Tenant { unreadable: false, ..tenant.clone() }),
        };
        let row: TenantRow = as_last_read::<Tenant, _>(tenant.id, state, tenant.unreadable, cells);
        words.rows.push(row);
    }
    loaded.save(transaction)
}

fn keys_to_words(
    transaction: &mut Transaction<'_>,
    rows: &[Row],
    set_by_admins: &HashSet<Name>,
) -> Result<()> {
    let mut loaded = LoadedKeys::load(transaction.sql, Vec::new(), Vec::new())?;
    let words = &mut loaded.words;
    let mut nobodys = Vec::new();
    for row in rows {
        let key: Key = row.json(1)?;
        let is_the_vendors =
            |state: &&str| key.successor.is_none() && (*state != RowState::Gone.name() || key.revoked);
        let Some(state) = row.maybe_text(2).filter(is_the_vendors) else {
            let mut own = OwnKey::from(key);
            if set_by_admins.contains(&own.key.id) {
                std::mem::swap(&mut own.operator, &mut own.admin);
            }
            words.own.insert(own.key.sha256, own);
            continue;
        };
        if row.maybe_text(3).is_some() {
            words
                .own
                .insert(key.sha256, barred(OwnKey::about(key.id.clone(), key.sha256, key.tenant.clone())));
        }
        let cells = KeyCells {
            terms: Terms::of(&key),
            sha256: Some(key.sha256),
            from_sha512: key.from_sha512,
            tenant: Some(key.tenant).filter(|tenant| **tenant != *NO_TENANT),
            name: key.name,
            prefix: key.prefix,
            role: key.role,
            subject: key.subject,
        };
        nobodys.extend(cells.tenant.is_none().then(|| key.id.clone()));
        let row: KeyRow = as_last_read::<Key, _>(key.id, state, key.unreadable, cells);
        words.rows.push(row);
    }
    loaded.save(transaction)?;
    // Every box was sent these, so every box must hear that they are gone.
    transaction.remove::<Key>(&nobodys)?;
    let to_everyone = "UPDATE records SET tenant = '' WHERE kind = 'moved_keys' AND tenant = $1";
    transaction.sql.query(to_everyone, &[NO_TENANT.into()]).map(drop)
}

fn as_last_read<R: Record, Cells>(
    id: Name,
    state: &str,
    is_unreadable: bool,
    cells: Cells,
) -> VendorRow<Cells> {
    let state = [RowState::Withheld, RowState::Gone].into_iter().find(|own| own.name() == state);
    let row =
        VendorRow::stand_in(&["0.2", R::KIND, &id], id.clone(), state.unwrap_or(RowState::Present), cells);
    VendorRow { problem: is_unreadable.then(|| "it could not be read before the upgrade".into()), ..row }
}

fn barred(mut own: OwnKey) -> OwnKey {
    own.operator.revoked = true;
    own
}

/// The operator's revocations of secrets that no row holds just now.
fn keep_other_revocations(transaction: &mut Transaction<'_>) -> Result<()> {
    let mut loaded = LoadedKeys::load(transaction.sql, Vec::new(), Vec::new())?;
    for row in transaction
        .sql
        .query("SELECT sha256 FROM barred WHERE sha256 NOT IN (SELECT sha256 FROM own_keys)", &[])?
    {
        let hash = row.text(0)?.parse().map_err(anyhow::Error::msg)?;
        let key = Key::new(Name::fixed("revoked"), hash, Name::fixed(NO_TENANT));
        loaded.words.own.insert(hash, barred(OwnKey::about(key.spare_id(), hash, key.tenant)));
    }
    loaded.save(transaction).map(drop)
}

/// The keys that a tenant's admin made, and that the operator has not changed since. Any other limit is the operator's.
fn set_by_admins(sql: &mut dyn Sql) -> Result<HashSet<Name>> {
    #[derive(serde::Deserialize)]
    struct Entry {
        actor: String,
        action: String,
        target: Option<Name>,
        detail: serde_json::Value,
    }
    let mut ids = HashSet::new();
    sql.each("SELECT entry FROM audit WHERE action LIKE 'key.%' ORDER BY position", &[], &mut |row| {
        let Entry { actor, action, target, detail } = row.json(0)?;
        match (actor.starts_with("admin "), &*action, target) {
            (true, "key.create", Some(id)) => drop(ids.insert(id)),
            (true, "key.rotate", Some(id)) if ids.contains(&id) => {
                ids.extend(detail["successor"].as_str().and_then(|id| id.parse().ok()))
            }
            (false, _, Some(id)) => drop(ids.remove(&id)),
            // An import does not say which keys it changed.
            (false, _, None) if detail["changed"] != 0 => ids.clear(),
            _ => {}
        }
        Ok(())
    })?;
    Ok(ids)
}
