//! The vendor's database, with cells in all the forms that real ones have.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::Result;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use fastrand::Rng;
use rusqlite::{Connection, params};
use sha2::{Digest as _, Sha256, Sha512};

use super::model::{Hashing, Row, SCOPES, Set, Subscription, TENANTS};
use super::{TOKENS, pick};
use crate::base::clock::Time;
use crate::store::mirror::kind::Kind;

pub const NETWORKS: [&str; 4] = ["", "10.0.0.0/24", "10.0.1.0/24", "10.0.0.0/16"];
pub const COLUMNS: [&str; 5] = ["hash", "tenant", "expires_at", "revoked", "networks"];

pub struct Vendor {
    connection: Connection,
    pub rows: Vec<Row>,
    /// `None` is a row that has been deleted.
    pub tenants: [Option<Subscription>; 3],
    pub blocklist: Vec<Block>,
    /// Rows that never had a usable hash or tenant.
    pub junk: usize,
    pub has_scopes: bool,
}

/// A row of the blocklist. Token `n` has the `jti` `t{n}`, and the subject `u{n % 2}`.
#[derive(Clone, Copy, Debug)]
pub struct Block {
    pub token: usize,
    pub names_jti: bool,
    pub names_subject: bool,
    pub issued_before: Option<&'static str>,
}

impl Vendor {
    pub fn new(path: &Path, has_scopes: bool) -> Result<Self> {
        let connection = Connection::open(path)?;
        connection.execute_batch(
            "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;
             CREATE TABLE keys (id, hash, tenant, expires_at, revoked, networks, scopes);
             CREATE TABLE tenants (id, status);
             CREATE TABLE blocklist (jti, subject, issued_before)",
        )?;
        let tenants = [Some(Subscription::Active); 3];
        Ok(Self { connection, rows: Vec::new(), tenants, blocklist: Vec::new(), junk: 0, has_scopes })
    }

    pub fn queries(&self) -> Vec<(Kind, String)> {
        let scopes = if self.has_scopes { ", scopes" } else { "" };
        vec![
            (Kind::Tenants, "SELECT * FROM tenants".into()),
            (Kind::Keys, format!("SELECT id, {}{scopes} FROM keys", COLUMNS.join(", "))),
            (Kind::RevokedTokens, "SELECT * FROM blocklist".into()),
        ]
    }

    pub fn blocked_tokens(&self) -> BTreeSet<usize> {
        let blocks = |block: &Block, token: usize| {
            let is_for_the_subject =
                block.names_subject && (block.issued_before.is_some() || !block.names_jti);
            block.names_jti && block.token == token || is_for_the_subject && block.token % 2 == token % 2
        };
        (0..TOKENS).filter(|token| self.blocklist.iter().any(|block| blocks(block, *token))).collect()
    }

    pub fn execute(&self, statements: &str) -> Result<()> {
        Ok(self.connection.execute_batch(statements)?)
    }

    /// Writes the tables anew. A row's cells keep their forms for as long as `style` stays the same.
    pub fn publish(&mut self, secrets: &[String], style: u64) -> Result<()> {
        let tables = self.connection.transaction()?;
        tables.execute_batch("DELETE FROM keys; DELETE FROM tenants; DELETE FROM blocklist")?;
        for row in &self.rows {
            let rng = &mut Rng::with_seed(style + row.secret as u64);
            let cell = |column, rng: &mut Rng| match row.garbled == Some(column) {
                true => garbled(column, row, rng),
                false => readable(column, row, &secrets[row.secret], rng),
            };
            let [hash, tenant, expires_at, revoked, networks] = COLUMNS.map(|column| cell(column, rng));
            let scopes = row.limits.scopes.map(|scopes| serde_json::json!(scope_names(scopes)).to_string());
            let mut insert = tables.prepare_cached("INSERT INTO keys VALUES (?, ?, ?, ?, ?, ?, ?)")?;
            insert.execute(params![row.id, hash, tenant, expires_at, revoked, networks, scopes])?;
        }
        for number in 0..self.junk {
            let hash = hex::encode(Sha256::digest([number as u8]));
            let [hash, tenant] =
                if number % 2 == 0 { [Some(&*hash), None] } else { [None, Some(TENANTS[0])] };
            let insert = "INSERT INTO keys (id, hash, tenant) VALUES ('junk' || ?, ?, ?)";
            tables.execute(insert, params![number as i64, hash, tenant])?;
        }
        for (id, subscription) in TENANTS.iter().zip(self.tenants) {
            let status = match subscription {
                Some(Subscription::Active) => {
                    pick(&mut Rng::with_seed(style), &["active", "ACTIVE ", "trialing"])
                }
                Some(Subscription::Ended) => "canceled",
                Some(Subscription::Unreadable) => "",
                None => continue,
            };
            tables.execute("INSERT INTO tenants VALUES (?, ?)", [id, status])?;
        }
        for block in &self.blocklist {
            let jti = block.names_jti.then(|| format!("t{}", block.token));
            let subject = block.names_subject.then(|| format!("u{}", block.token % 2));
            tables.execute(
                "INSERT INTO blocklist VALUES (?, ?, ?)",
                params![jti, subject, block.issued_before],
            )?;
        }
        Ok(tables.commit()?)
    }
}

pub fn scope_names(scopes: Set) -> Vec<&'static str> {
    SCOPES.into_iter().enumerate().filter(|(at, _)| scopes >> at & 1 == 1).map(|(_, name)| name).collect()
}

pub fn hash(secret: &str, hashing: Hashing) -> Vec<u8> {
    match hashing {
        Hashing::Sha256 => Sha256::digest(secret).to_vec(),
        Hashing::Sha512 => Sha512::digest(secret).to_vec(),
        Hashing::AfterTheMark => Sha256::digest(secret.rsplit('|').next().unwrap_or(secret)).to_vec(),
    }
}

fn readable(column: &str, row: &Row, secret: &str, rng: &mut Rng) -> Option<String> {
    let forms = match column {
        "hash" => {
            let hash = hash(secret, row.hashing);
            vec![hex::encode(&hash), hex::encode_upper(&hash), URL_SAFE_NO_PAD.encode(&hash)]
        }
        "tenant" => vec![TENANTS[row.tenant].into(), format!(" {}\t", TENANTS[row.tenant])],
        "expires_at" => {
            row.limits.ends.map_or(["", "0", "-1", "0001-01-01", "infinity"].map(Into::into).into(), times)
        }
        "revoked" if row.limits.revoked => ["1", "t", "TRUE"].map(Into::into).into(),
        "revoked" => ["", "0", "f"].map(Into::into).into(),
        _ => vec![NETWORKS[usize::from(row.limits.networks.unwrap_or(0))].into()],
    };
    Some(pick(rng, &forms)).filter(|cell| !cell.is_empty())
}

fn times(time: Time) -> Vec<String> {
    let julian_day = time.secs() as f64 / 86_400.0 + 2_440_587.5;
    let without_a_zone = time.to_string().replace('T', " ").replace('Z', "");
    vec![
        time.to_string(),
        without_a_zone,
        time.secs().to_string(),
        format!("{}000", time.secs()),
        julian_day.to_string(),
    ]
}

fn garbled(column: &str, row: &Row, rng: &mut Rng) -> Option<String> {
    match column {
        "hash" | "tenant" if rng.bool() => None,
        "tenant" => Some(format!("{}\u{a0}", TENANTS[(row.tenant + 1) % TENANTS.len()])),
        _ => Some("?!".into()),
    }
}
