//! From a row of the vendor's to its word. No I/O.

use anyhow::{Result, bail, ensure};
use jiff::tz::TimeZone;

use super::cells::{self, Read, When};
use super::kind::Kind;
use super::source::Cells;
use crate::auth::records::import::id_from_hash;
use crate::auth::records::key_change::{MAX_TEXT, check_size};
use crate::auth::records::words::keys::{KeyCells, KeyRow};
use crate::auth::records::words::revocations::{FOR_GOOD, TokenRow};
use crate::auth::records::words::tenants::{TenantCells, TenantRow};
use crate::auth::records::words::terms::Terms;
use crate::auth::records::words::vendor_row::{RowState, VendorRow};
use crate::auth::records::{RevokedToken, Tenant};
use crate::base::name::Name;
use crate::base::secret::Digest;
use crate::base::settings::suggestion;

const TIME_COLUMNS: [&str; 3] = ["expires_at", "grace_until", "issued_before"];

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
    pub columns: &'a Columns,
    pub cells: &'a Cells<'a>,
    /// For times that have none.
    pub zone: &'a TimeZone,
    pub checksum: i64,
    pub number: u64,
    pub problem: Option<String>,
}

impl<'a> Row<'a> {
    pub fn tenant(mut self) -> TenantRow {
        let id = self.required("id", cells::name);
        let status = self.required("status", |cell| cells::name(&cell.to_ascii_lowercase()));
        let tenant = id.clone().map(|id| Tenant {
            id,
            status: status.unwrap_or(Name::fixed("unreadable")),
            tier: self.optional("tier", cells::name),
            grace_until: match self.time("grace_until") {
                Some(When::Never) => Some(FOR_GOOD),
                when => when.and_then(When::end),
            },
            suspended: self.optional("suspended", cells::flag).unwrap_or(false),
            unreadable: false,
        });
        let speaks_of_suspension = Some(self.columns.has("suspended"));
        self.finish(id, TenantCells { tenant, speaks_of_suspension, usual_grace_until: None })
    }

    pub fn key(mut self) -> KeyRow {
        let id = if self.columns.has("id") { self.required("id", cells::name) } else { None };
        let hash = self.required("hash", |cell| match cells::hash(cell)? {
            hash if [Digest::of(""), Digest::first_half_of_sha512(b"")].contains(&hash.digest) => {
                Err("is that of an empty key")
            }
            hash => Ok(hash),
        });
        let text = |cell: &str| Ok(cell.chars().take(MAX_TEXT).collect());
        let mut cells = KeyCells {
            sha256: hash.map(|hash| hash.digest),
            from_sha512: hash.is_some_and(|hash| hash.is_sha512),
            tenant: self.required("tenant", cells::name),
            name: self.optional("name", text),
            prefix: self.optional("prefix", text),
            role: self.optional("role", cells::name),
            subject: self.optional("subject", cells::name),
            terms: Terms {
                // Only a query with no such column says nothing of scopes.
                scopes: self
                    .columns
                    .has("scopes")
                    .then(|| self.optional("scopes", cells::list).unwrap_or_default()),
                networks: self.optional("networks", cells::list).and_then(Terms::networks_from),
                expires_at: self.time("expires_at").and_then(When::end),
                revoked: self.optional("revoked", cells::flag).unwrap_or(false),
            },
        };
        let Terms { scopes, networks, .. } = &cells.terms;
        if let Err(problem) =
            check_size([&None; 2], scopes.iter().flatten().count().max(networks.iter().flatten().count()))
        {
            self.problem.get_or_insert(problem.into());
            cells.terms = Terms::default();
        }
        let id = id.or_else(|| id_from_hash(&cells.sha256?).parse().ok());
        self.finish(id, cells)
    }

    /// A cell that cannot be read makes it revoke more, and never less.
    pub fn revoked_token(mut self) -> TokenRow {
        let jti = self.optional("jti", cells::name);
        let sha256 = self.optional("hash", |cell| match cells::hash(cell)? {
            hash if hash.is_sha512 => Err("is not a SHA-256 hash"),
            hash => Ok(hash.digest),
        });
        let subject = self.optional("subject", cells::name);
        let issued_before = match (self.time("issued_before"), self.cell("issued_before")) {
            (Some(When::At(time)), _) => Some(time),
            (Some(When::Unset), _) => None,
            // Beside a token's own name, a subject only says whose token it is.
            (None, None) if jti.is_some() || sha256.is_some() => None,
            (None, None) if subject.is_some() => {
                self.note("issued_before", "is empty, so all of the subject's tokens are revoked");
                Some(FOR_GOOD)
            }
            _ => Some(FOR_GOOD),
        };
        let scope = RevokedToken {
            issuer: self.optional("issuer", cells::name),
            tenant: self.optional("tenant", cells::name),
            expires_at: self.time("expires_at").and_then(When::end),
            ..RevokedToken::default()
        };
        let id = subject.clone().or(jti.clone());
        if id.is_none() && sha256.is_none() {
            self.problem.get_or_insert("it names no token and no subject, so it revokes nobody".into());
        }
        let tokens = [
            RevokedToken { jti, ..scope.clone() },
            RevokedToken { sha256, ..scope.clone() },
            RevokedToken { subject, issued_before, ..scope },
        ];
        self.finish(id, tokens.into_iter().filter(|token| token.validate().is_ok()).collect())
    }

    pub fn has_a_time_without_a_zone(&self) -> bool {
        TIME_COLUMNS.iter().any(|column| self.cell(column).is_some_and(cells::lacks_a_zone))
    }

    fn finish<T>(self, id: Option<Name>, cells: T) -> VendorRow<T> {
        let Self { checksum, number, problem, .. } = self;
        let id = id.unwrap_or_else(|| VendorRow::<T>::no_id(checksum));
        VendorRow { checksum, number, id, state: RowState::Present, problem, cells }
    }

    fn time(&mut self, column: &str) -> Option<When> {
        let zone = self.zone;
        self.optional(column, |cell| cells::time(cell, zone))
    }

    fn cell(&self, column: &str) -> Option<&'a str> {
        let at = self.columns.0.iter().position(|name| name == column)?;
        self.cells.get(at)?.as_deref().filter(|cell| !cell.trim_ascii().is_empty())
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
