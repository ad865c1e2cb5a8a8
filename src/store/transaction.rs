//! Writing to the store. Each commit takes the next positions, and has one audit entry.

use anyhow::{Context, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::db::{BATCH, Dialect, Sql, Value, schema};
use crate::auth::records::{Key, Records, RevokedToken, Tenant};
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
        let row = sql.first("SELECT position, nonce FROM commits ORDER BY position DESC LIMIT 1", &[])?;
        let row = row.context("the database has no commits")?;
        Ok(Self { position: row.int(0)?, nonce: row.text(1)?.into() })
    }

    /// False after pruning, and for a revision from before a restore or from another store.
    pub fn is_in_history(&self, sql: &mut dyn Sql) -> Result<bool> {
        let found = "SELECT position FROM commits WHERE position = $1 AND nonce = $2";
        Ok(sql.first(found, &[self.position.into(), self.nonce.as_str().into()])?.is_some())
    }
}

/// Makes the tables, or brings them up to date.
pub fn prepare(sql: &mut dyn Sql) -> Result<Revision> {
    let is_new = schema::version(sql)? == 0;
    schema::migrate(sql, schema::VERSION)?;
    if is_new {
        add_revision(sql, 0)?;
    }
    Revision::head(sql)
}

fn add_revision(sql: &mut dyn Sql, position: i64) -> Result<()> {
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
    position: i64,
}

/// `work` returns no entry where it changed nothing.
pub fn commit<T>(
    sql: &mut dyn Sql,
    actor: &str,
    keep: i64,
    work: impl FnOnce(&mut Transaction<'_>) -> Result<(T, Option<AuditEntry>)>,
) -> Result<T> {
    let head = Revision::head(sql)?.position;
    let mut transaction =
        Transaction { sql, now: Time::system(), mirrored_kinds: Vec::new(), position: head };
    let (outcome, entry) = work(&mut transaction)?;
    let Transaction { sql, now, position, .. } = transaction;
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
    sql.query("DELETE FROM commits WHERE position < $1", &[(position - keep).min(head).into()])?;
    sql.announce()?;
    Ok(outcome)
}

pub struct RecordIndex {
    pub id: String,
    /// Whose boxes get it. Empty is everybody's.
    pub tenant: String,
    pub sha256: Option<String>,
}

/// A kind of record, named as its list in the feed.
pub trait Record: Serialize + DeserializeOwned {
    const KIND: &str;

    fn columns(&self) -> RecordIndex;
}

impl Record for Tenant {
    const KIND: &str = "tenants";
    fn columns(&self) -> RecordIndex {
        RecordIndex { id: self.id.to_string(), tenant: self.id.to_string(), sha256: None }
    }
}

impl Record for Key {
    const KIND: &str = "keys";
    fn columns(&self) -> RecordIndex {
        let is_anybodys = *self.tenant == *Self::NO_TENANT && (self.unreadable || self.revoked);
        let tenant = if is_anybodys { "" } else { &self.tenant };
        RecordIndex { id: self.id.to_string(), tenant: tenant.into(), sha256: Some(self.sha256.to_string()) }
    }
}

impl Record for RevokedToken {
    const KIND: &str = "revoked_tokens";
    fn columns(&self) -> RecordIndex {
        RecordIndex { id: self.id(), tenant: self.tenant.as_deref().unwrap_or_default().into(), sha256: None }
    }
}

/// Takes a key from the boxes of a tenant that no longer has it.
#[derive(Serialize, serde::Deserialize)]
pub struct MovedKey {
    pub id: Name,
    pub from: String,
}

impl Record for MovedKey {
    const KIND: &str = "moved_keys";
    fn columns(&self) -> RecordIndex {
        RecordIndex { id: format!("{}\n{}", self.from, self.id), tenant: self.from.clone(), sha256: None }
    }
}

impl<'a> Transaction<'a> {
    /// For work that writes nothing.
    pub fn reading(sql: &'a mut dyn Sql) -> Self {
        Self { sql, now: Time::system(), mirrored_kinds: Vec::new(), position: 0 }
    }

    pub fn get<R: Record>(&mut self, id: &str) -> Result<Option<R>> {
        let row = self
            .sql
            .first("SELECT record FROM records WHERE kind = $1 AND id = $2", &[R::KIND.into(), id.into()])?;
        row.map(|row| row.json(0)).transpose()
    }

    /// The records whose `column`, which is `id` or `sha256`, has one of these values.
    pub fn find<R: Record>(&mut self, column: &str, values: impl Iterator<Item = String>) -> Result<Vec<R>> {
        let wanted: Vec<_> = values.map(|value| vec![value.into()]).collect();
        let before = format!("SELECT record FROM records WHERE kind = '{}' AND {column} IN (", R::KIND);
        // The unary plus keeps SQLite from walking every record of the kind.
        let is_by_hash = column != "id" && self.sql.dialect() == Dialect::Sqlite;
        let before = if is_by_hash { before.replace("WHERE kind", "WHERE +kind") } else { before };
        let mut found = Vec::new();
        for batch in wanted.chunks(16 * BATCH) {
            for row in self.sql.with_values(&before, batch, ")")? {
                found.push(row.json(0)?);
            }
        }
        Ok(found)
    }

    pub fn is_mirrored(&mut self, kind: &str, id: &str) -> Result<bool> {
        let query = "SELECT state FROM mirrored WHERE kind = $1 AND id = $2";
        Ok(self.mirrored_kinds.contains(&kind) && self.sql.first(query, &[kind.into(), id.into()])?.is_some())
    }

    pub fn put_all(&mut self, records: &Records) -> Result<()> {
        self.put(&records.tenants)?;
        self.put(&records.keys)?;
        self.put(&records.revoked_tokens)
    }

    pub fn put<R: Record>(&mut self, records: &[R]) -> Result<()> {
        for records in records.chunks(4096) {
            let row = |record: &R| {
                let RecordIndex { id, tenant, sha256 } = record.columns();
                self.position += 1;
                let text = serde_json::to_string(record)?;
                Ok(vec![
                    R::KIND.into(),
                    id.into(),
                    tenant.into(),
                    self.position.into(),
                    Value::Text(sha256),
                    text.into(),
                    self.now.secs().into(),
                ])
            };
            let rows = records.iter().map(row).collect::<Result<Vec<_>>>()?;
            let update = "ON CONFLICT (kind, id) DO UPDATE SET tenant = excluded.tenant, position = excluded.position, sha256 = excluded.sha256, record = excluded.record";
            self.sql.with_values("INSERT INTO records", &rows, update)?;
        }
        Ok(())
    }
}
