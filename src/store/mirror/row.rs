//! From a row of the vendor's to a record. No I/O.

use anyhow::{Result, bail, ensure};

use super::cells::{self, Read};
use super::kind::Kind;
use super::source::Cells;
use crate::auth::records::import::id_from_hash;
use crate::auth::records::issue::NewKey;
use crate::auth::records::{Key, RevokedToken, Tenant};
use crate::base::name::Name;
use crate::base::settings::suggestion;

pub struct Columns(Vec<String>);

impl Columns {
    /// An unknown column is an error: it may be `revoked` under a new name.
    pub fn check(kind: Kind, names: &[String]) -> Result<Self> {
        let names: Vec<_> = names.iter().map(|name| name.to_lowercase().replace("sha256", "hash")).collect();
        let [required, optional] = kind.columns();
        let known = [required, optional].concat();
        for (at, name) in names.iter().enumerate() {
            if !known.contains(&&**name) {
                let hint = suggestion(name, known.iter().copied());
                bail!("it has the column `{name}`, which is none of {}{hint}", known.join(", "));
            }
            ensure!(!names[..at].contains(name), "it has the column `{name}` twice");
        }
        let columns = Self(names);
        if let Some(missing) = required.iter().find(|name| !columns.has(name)) {
            bail!("it has no column `{missing}`; name one so with AS");
        }
        Ok(columns)
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|own| own == name)
    }
}

/// Reads as much as it can, and remembers the first cell that it cannot.
pub struct Row<'a> {
    columns: &'a Columns,
    cells: &'a Cells<'a>,
    pub problem: Option<String>,
}

impl<'a> Row<'a> {
    pub fn new(columns: &'a Columns, cells: &'a Cells<'a>) -> Self {
        Self { columns, cells, problem: None }
    }

    /// Absent if it has no id.
    pub fn tenant(&mut self) -> Option<Tenant> {
        let id = self.required("id", cells::name)?;
        Some(Tenant {
            id,
            status: self
                .required("status", |cell| cells::name(&cell.to_lowercase()))
                .unwrap_or(Name::fixed("unreadable")),
            tier: self.optional("tier", cells::name),
            grace_until: self.optional("grace_until", cells::time).flatten(),
            suspended: self.optional("suspended", cells::flag).unwrap_or(false),
            unreadable: self.problem.is_some(),
        })
    }

    /// Its id, and its record if its hash is usable.
    pub fn key(&mut self) -> (Option<Name>, Option<Key>) {
        let id = if self.columns.has("id") { self.required("id", cells::name) } else { None };
        let Some(hash) = self.required("hash", cells::hash) else { return (id, None) };
        let id = id.or_else(|| id_from_hash(&hash.digest).parse().ok());
        let tenant = self.required("tenant", cells::name).unwrap_or(Name::fixed(Key::NO_TENANT));
        let text = |cell: &str| Ok(cell.chars().take(200).collect());
        let new = NewKey {
            id: id.clone(),
            sha256: Some(hash.digest),
            // Only a query with no such column gives the default scopes.
            scopes: self
                .columns
                .has("scopes")
                .then(|| self.optional("scopes", cells::list).unwrap_or_default()),
            name: self.optional("name", text),
            prefix: self.optional("prefix", text),
            expires_at: self.optional("expires_at", cells::time).flatten(),
            networks: self.optional("networks", cells::list),
            role: self.optional("role", cells::name),
            subject: self.optional("subject", cells::name),
            tenant_id: None,
        };
        let revoked = self.optional("revoked", cells::flag).unwrap_or(false);
        if let Err(problem) = new.validate() {
            self.problem.get_or_insert(problem.into());
        }
        let unreadable = self.problem.is_some();
        let key = new.issue(tenant).ok().map(|issued| Key {
            revoked,
            from_sha512: hash.is_sha512,
            unreadable,
            ..issued.record
        });
        (id, key)
    }

    /// A cell that cannot be read makes it revoke more, and never less.
    pub fn revoked_token(&mut self) -> Option<RevokedToken> {
        let sha256 = |cell: &str| match cells::hash(cell)? {
            hash if hash.is_sha512 => Err("is not a SHA-256 hash"),
            hash => Ok(hash.digest),
        };
        let token = RevokedToken {
            jti: self.optional("jti", cells::name),
            sha256: self.optional("hash", sha256),
            subject: self.optional("subject", cells::name),
            issued_before: self.optional("issued_before", cells::time).flatten(),
            issuer: self.optional("issuer", cells::name),
            tenant: self.optional("tenant", cells::name),
            expires_at: self.optional("expires_at", cells::time).flatten(),
        };
        if let Err(problem) = token.validate() {
            self.problem.get_or_insert(problem.into());
            return None;
        }
        Some(token)
    }

    fn cell(&self, column: &str) -> Option<&'a str> {
        let at = self.columns.0.iter().position(|name| name == column)?;
        self.cells.get(at)?.as_deref().filter(|cell| !cell.trim().is_empty())
    }

    fn optional<T>(&mut self, column: &str, read: impl Fn(&str) -> Read<T>) -> Option<T> {
        read(self.cell(column)?).map_err(|why| self.note(column, why)).ok()
    }

    fn required<T>(&mut self, column: &str, read: impl Fn(&str) -> Read<T>) -> Option<T> {
        if self.cell(column).is_none() {
            self.note(column, "is empty");
        }
        self.optional(column, read)
    }

    fn note(&mut self, column: &str, why: &str) {
        self.problem.get_or_insert_with(|| format!("column `{column}` {why}"));
    }
}
