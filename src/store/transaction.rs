//! Writing to the store. Each commit takes the next positions, and has one audit entry.

use anyhow::{Context, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;
use std::collections::HashMap;

use super::db::{Sql, Value};
use super::digests::DigestChanges;
use crate::auth::records::digest::Share;
use crate::auth::records::{Key, RevokedToken, Tenant};
use crate::base::clock::Time;
use crate::base::name::Name;
use crate::base::secret;

/// A point in one history of the store.
#[derive(Clone, Debug, PartialEq)]
pub struct Revision {
    pub position: i64,
    pub nonce: String,
}

impl Revision {
    pub fn head(sql: &mut dyn Sql) -> Result<Self> {
        let row = sql.first("SELECT position, mark FROM commits ORDER BY position DESC LIMIT 1", &[])?;
        let row = row.context("the database has no commits")?;
        Ok(Self { position: row.int(0)?, nonce: row.text(1)?.into() })
    }

    /// False after pruning, and for a revision from before a restore or from another store.
    pub fn is_in_history(&self, sql: &mut dyn Sql) -> Result<bool> {
        let found = "SELECT position FROM commits WHERE position = $1 AND mark = $2";
        Ok(sql.first(found, &[self.position.into(), self.nonce.as_str().into()])?.is_some())
    }
}

pub(super) fn add_revision(sql: &mut dyn Sql, position: i64) -> Result<()> {
    sql.query(
        "INSERT INTO commits VALUES ($1, $2)",
        &[position.into(), hex::encode(secret::random::<8>()?).into()],
    )
    .map(drop)
}

/// What the audit log says of a change.
pub struct AuditEntry {
    pub action: &'static str,
    pub tenant: Option<Name>,
    pub target: Option<String>,
    pub detail: serde_json::Value,
}

pub struct Transaction<'a> {
    pub sql: &'a mut dyn Sql,
    pub now: Time,
    /// The kinds that the mirror has a query for. Other records that were once mirrored are the store's own.
    pub mirrored_kinds: Vec<&'static str>,
    head: i64,
    position: i64,
    digests: DigestChanges,
}

/// Who writes, and when.
#[derive(Clone, Copy)]
pub struct Writer<'a> {
    pub actor: &'a str,
    pub now: Time,
    /// How many changes a box may be behind, and still be sent those alone.
    pub keep_changes: i64,
}

/// `work` returns no entry where it changed nothing.
pub fn commit<T>(
    sql: &mut dyn Sql,
    Writer { actor, now, keep_changes }: Writer<'_>,
    work: impl FnOnce(&mut Transaction<'_>) -> Result<(T, Option<AuditEntry>)>,
) -> Result<T> {
    let head = Revision::head(sql)?.position;
    let mut transaction = Transaction { head, position: head, ..Transaction::reading(sql, now) };
    let (outcome, entry) = work(&mut transaction)?;
    let Transaction { sql, position, digests, .. } = transaction;
    digests.save(sql)?;
    let Some(AuditEntry { action, tenant, target, detail }) = entry else {
        anyhow::ensure!(position == head, "a change has no audit entry");
        return Ok(outcome);
    };
    let position = position.max(head + 1);
    let entry = json!({ "id": position, "at": now, "actor": actor, "action": action, "tenant_id": tenant, "target": target, "detail": detail });
    let row = [
        position.into(),
        tenant.as_deref().unwrap_or_default().into(),
        action.into(),
        entry.to_string().into(),
    ];
    sql.query("INSERT INTO audit VALUES ($1, $2, $3, $4)", &row)?;
    add_revision(sql, position)?;
    sql.query("DELETE FROM commits WHERE position < $1", &[(position - keep_changes).min(head).into()])?;
    sql.announce()?;
    Ok(outcome)
}

pub struct RecordIndex {
    pub id: String,
    /// Whose boxes get it. Empty is everybody's.
    pub tenant: String,
    /// Absent for what the digest leaves out.
    pub share: Option<Share>,
}

/// A kind of record, named as its list in the feed.
pub trait Record: Serialize + DeserializeOwned {
    const KIND: &str;
    /// The kind of the [`Removal`] that takes it off a box, if boxes must hear of that.
    const REMOVAL: Option<&str> = None;

    fn columns(&self) -> RecordIndex;
}

impl Record for Tenant {
    const KIND: &str = "tenants";
    fn columns(&self) -> RecordIndex {
        RecordIndex {
            id: self.id.to_string(),
            tenant: self.id.to_string(),
            share: Some(Share::of_tenant(self)),
        }
    }
}

impl Record for Key {
    const KIND: &str = "keys";
    const REMOVAL: Option<&str> = Some("moved_keys");
    fn columns(&self) -> RecordIndex {
        RecordIndex {
            id: self.id.to_string(),
            tenant: self.tenant.to_string(),
            share: Some(Share::of_key(self)),
        }
    }
}

impl Record for RevokedToken {
    const KIND: &str = "revoked_tokens";
    const REMOVAL: Option<&str> = Some("lifted_revocations");
    fn columns(&self) -> RecordIndex {
        let tenant = self.tenant.as_deref().unwrap_or_default().into();
        RecordIndex { id: self.id(), tenant, share: Some(Share::of_token(self)) }
    }
}

/// Takes a record from the boxes of a tenant that no longer has it.
#[derive(Serialize)]
struct Removal<'a> {
    id: &'a str,
    from: &'a str,
}

impl<'a> Transaction<'a> {
    /// For work that writes nothing.
    pub fn reading(sql: &'a mut dyn Sql, now: Time) -> Self {
        Self { sql, now, mirrored_kinds: Vec::new(), head: 0, position: 0, digests: DigestChanges::default() }
    }

    pub fn get<R: Record>(&mut self, id: &str) -> Result<Option<R>> {
        Ok(self.find([id])?.pop())
    }

    pub fn find<R: Record>(&mut self, ids: impl IntoIterator<Item = impl Into<Value>>) -> Result<Vec<R>> {
        let query = format!("SELECT record FROM records WHERE kind = '{}' AND id", R::KIND);
        let rows = self.sql.with_each_of(&query, ids.into_iter().map(Into::into).collect())?;
        rows.iter().map(|row| row.json(0)).collect()
    }

    pub fn has_written(&self) -> bool {
        self.position > self.head
    }

    pub fn is_mirroring<R: Record>(&self) -> bool {
        self.mirrored_kinds.contains(&R::KIND)
    }

    /// A record that is there already keeps its position, so no box is sent it again.
    pub fn put<R: Record + PartialEq>(&mut self, records: &[R]) -> Result<()> {
        for records in records.chunks(4096) {
            let indexes: Vec<_> = records.iter().map(Record::columns).collect();
            let old: Vec<R> = self.find(indexes.iter().map(|index| &*index.id))?;
            let old: HashMap<_, _> = old.into_iter().map(|old| (old.columns().id, old)).collect();
            let mut rows = Vec::new();
            for (record, index) in records.iter().zip(indexes) {
                match old.get(&index.id) {
                    Some(old) if old == record => continue,
                    Some(old) if old.columns().tenant != index.tenant => rows.extend(self.removal(old)?),
                    Some(old) => self.count_in_digest(&old.columns()),
                    None => {}
                }
                self.count_in_digest(&index);
                rows.push(self.row(R::KIND, &index.id, &index.tenant, record)?);
            }
            self.write(&rows)?;
        }
        Ok(())
    }

    pub fn remove<R: Record>(&mut self, ids: impl IntoIterator<Item = impl Into<Value>>) -> Result<()> {
        let delete = format!("DELETE FROM records WHERE kind = '{}' AND id IN (", R::KIND);
        let ids: Vec<_> = ids.into_iter().map(|id| vec![id.into()]).collect();
        let mut rows = Vec::new();
        for old in self.sql.with_values(&delete, &ids, ") RETURNING record")? {
            rows.extend(self.removal(&old.json::<R>(0)?)?);
        }
        self.write(&rows)
    }

    /// Counting a record a second time takes it out again.
    fn count_in_digest(&mut self, index: &RecordIndex) {
        if let Some(share) = index.share {
            self.digests.toggle(&index.tenant, share);
        }
    }

    fn removal<R: Record>(&mut self, old: &R) -> Result<Option<Vec<Value>>> {
        let index = old.columns();
        self.count_in_digest(&index);
        let removal = Removal { id: &index.id, from: &index.tenant };
        R::REMOVAL
            .map(|kind| self.row(kind, &format!("{}\n{}", index.tenant, index.id), &index.tenant, &removal))
            .transpose()
    }

    fn row(&mut self, kind: &str, id: &str, tenant: &str, record: &impl Serialize) -> Result<Vec<Value>> {
        self.position += 1;
        let text = serde_json::to_string(record)?;
        Ok(vec![
            kind.into(),
            id.into(),
            tenant.into(),
            self.position.into(),
            text.into(),
            self.now.secs().into(),
        ])
    }

    fn write(&mut self, rows: &[Vec<Value>]) -> Result<()> {
        let update = "ON CONFLICT (kind, id) DO UPDATE SET tenant = excluded.tenant, position = excluded.position, record = excluded.record";
        self.sql
            .with_values("INSERT INTO records (kind, id, tenant, position, record, created_at)", rows, update)
            .map(drop)
    }
}

/// Works out every tenant's digest from the records themselves.
pub fn recount_digests(sql: &mut dyn Sql) -> Result<DigestChanges> {
    let mut digests = DigestChanges::default();
    sql.each("SELECT kind, tenant, record FROM records", &[], &mut |row| {
        let index = match row.text(0)? {
            Tenant::KIND => row.json::<Tenant>(2)?.columns(),
            Key::KIND => row.json::<Key>(2)?.columns(),
            RevokedToken::KIND => row.json::<RevokedToken>(2)?.columns(),
            _ => return Ok(()),
        };
        index.share.into_iter().try_for_each(|share| row.text(1).map(|tenant| digests.toggle(tenant, share)))
    })?;
    Ok(digests)
}
