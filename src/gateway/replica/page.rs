//! Reading one answer from the feed.

use std::hash::{DefaultHasher, Hash, Hasher};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::change::{BadRecord, Change, Kind};
use crate::auth::records::digest::RecordsDigest;
use crate::auth::records::{FEED_VERSION, Key, RevokedToken};
use crate::base::clock::Time;
use crate::base::name::Name;
use crate::net::client::without_bom;

#[derive(Debug, Default)]
pub struct Page {
    pub cursor: String,
    pub full: bool,
    pub more: bool,
    /// Marks the first page of a full answer, on servers that say so.
    pub first: bool,
    pub now: Option<Time>,
    /// The request's own nonce, on servers that echo it.
    pub nonce: Option<String>,
    pub notes: Notes,
    pub changes: Vec<Change>,
    /// The same for two pages with the same records.
    pub fingerprint: u64,
    /// What is wrong with the records that were skipped.
    pub problems: Vec<String>,
}

/// What a page says besides its records.
#[derive(Clone, Debug, Default)]
pub struct Notes {
    /// Why the store's records may not follow the vendor's.
    pub mirror_fault: Option<String>,
    pub is_mirror_behind: bool,
    pub gateway_name: Option<String>,
    /// Of the records that the box should now hold.
    pub digest: Option<RecordsDigest>,
}

type List<'a> = Option<Vec<&'a RawValue>>;

#[derive(Deserialize)]
struct Sent<'a> {
    cursor: Option<Value>,
    full: Option<bool>,
    more: Option<bool>,
    first: Option<Value>,
    now: Option<Value>,
    nonce: Option<Value>,
    mirror_fault: Option<Value>,
    mirror_behind: Option<Value>,
    digest: Option<Value>,
    gateway: Option<Value>,
    limits: Option<Value>,
    #[serde(borrow)]
    tenants: List<'a>,
    keys: List<'a>,
    revoked_tokens: List<'a>,
    removed: Option<Removed>,
}

#[derive(Default, Deserialize, Hash)]
struct Removed {
    tenants: Option<Vec<Value>>,
    keys: Option<Vec<Value>>,
    revoked_tokens: Option<Vec<Value>>,
}

const FIELDS: [(Kind, &[&str]); 3] = [
    (Kind::Tenant, &["id", "status", "tier", "grace_until", "suspended"]),
    (
        Kind::Key,
        &[
            "id",
            "sha256",
            "tenant",
            "scopes",
            "name",
            "prefix",
            "expires_at",
            "revoked",
            "networks",
            "role",
            "subject",
            "former_ids",
            "successor",
            "from_sha512",
            "mirrored",
            "vanished",
            "firm_scopes",
        ],
    ),
    (Kind::RevokedToken, &["jti", "sha256", "subject", "issued_before", "issuer", "tenant", "expires_at"]),
];

pub fn parse(body: &[u8]) -> Result<Page> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u64,
    }
    let body = without_bom(body);
    ensure!(
        body.trim_ascii_start().starts_with(b"{"),
        "the answer is not a feed; a captive portal or a proxy may have answered"
    );
    let Versioned { version } = serde_json::from_slice(body).context("the answer is not a whole feed")?;
    ensure!(
        version == FEED_VERSION,
        "the feed is in version {version}, and this Tollgate reads version {FEED_VERSION}"
    );
    let sent: Sent<'_> = serde_json::from_slice(body).context("the answer is not a valid feed")?;

    let text = |value: Option<Value>| {
        value
            .filter(|value| !value.is_null())
            .map(|value| value.as_str().map_or(value.to_string(), Into::into))
    };
    let mut page = Page {
        cursor: text(sent.cursor).unwrap_or_default(),
        full: sent.full == Some(true),
        more: sent.more == Some(true),
        first: sent.first == Some(true.into()),
        now: text(sent.now).and_then(|now| now.parse().ok()).filter(|now| *now >= Time::PLAUSIBLE),
        nonce: text(sent.nonce),
        notes: Notes {
            mirror_fault: text(sent.mirror_fault).map(|fault| fault.chars().take(300).collect()),
            is_mirror_behind: sent.mirror_behind == Some(true.into()),
            gateway_name: text(sent.gateway).filter(|name| name.parse::<Name>().is_ok()),
            digest: text(sent.digest).and_then(|digest| digest.parse().ok()),
        },
        ..Page::default()
    };
    ensure!(
        page.full || !page.cursor.is_empty(),
        "the feed's answer has neither a cursor nor \"full\": true"
    );
    let mut fingerprint = DefaultHasher::new();
    for ((kind, fields), list) in FIELDS.into_iter().zip([sent.tenants, sent.keys, sent.revoked_tokens]) {
        for record in list.into_iter().flatten() {
            record.get().hash(&mut fingerprint);
            match read(kind, fields, record.get()) {
                Ok(change) => page.changes.push(change),
                Err(error) => page.add_bad_record(bad_record(kind, record.get()), &error),
            }
        }
    }
    for limits in sent.limits.iter().filter_map(Value::as_array).flatten() {
        limits.to_string().hash(&mut fingerprint);
        match serde_json::from_value(limits.clone()) {
            Ok(limits) => page.changes.push(Change::Limits(limits)),
            Err(error) => page.problems.push(format!("central limits: {error}")),
        }
    }
    let removed = sent.removed.unwrap_or_default();
    removed.hash(&mut fingerprint);
    for (kind, ids) in [
        (Kind::Tenant, removed.tenants),
        (Kind::Key, removed.keys),
        (Kind::RevokedToken, removed.revoked_tokens),
    ] {
        for id in ids.into_iter().flatten() {
            page.changes.push(read_id(&id).map(|id| Change::Remove(kind, id)).unwrap_or_else(|| {
                page.problems.push(format!("a removed {kind:?} has no usable id"));
                Change::BadRecord(BadRecord { kind, id: None, sha256: None, is_from_mirror: false })
            }));
        }
    }
    page.fingerprint = fingerprint.finish();
    Ok(page)
}

impl Page {
    fn add_bad_record(&mut self, bad_record: BadRecord, why: &anyhow::Error) {
        let BadRecord { kind, id, sha256, is_from_mirror } = &bad_record;
        self.problems.push(format!("{kind:?} {}: {why}", id.as_deref().unwrap_or("without an id")));
        // A store says which hash is in doubt, so the key's earlier record has no more to say.
        if let (Some(id), Some(_), true) = (id, sha256, is_from_mirror) {
            self.changes.push(Change::Remove(*kind, id.clone()));
        }
        self.changes.push(Change::BadRecord(bad_record));
    }
}

fn read(kind: Kind, fields: &[&str], record: &str) -> Result<Change> {
    /// In a feed, absent scopes are a fault and not the default ones.
    #[derive(Deserialize)]
    struct Scoped {
        #[serde(rename = "scopes")]
        _scopes: Vec<serde::de::IgnoredAny>,
    }
    ensure!(record.starts_with('{'), "it is not an object");
    let is_unreadable = |record: Value| record["unreadable"] == true;
    ensure!(
        !record.contains("\"unreadable\"") || !serde_json::from_str(record).is_ok_and(is_unreadable),
        "the store cannot read its row in the vendor's database"
    );
    Ok(match kind {
        Kind::Tenant => Change::Tenant(known_fields(record, fields)?),
        Kind::Key => {
            serde_json::from_str::<Scoped>(record)?;
            Change::Key(known_fields::<Key>(record, fields)?)
        }
        Kind::RevokedToken => {
            let token: RevokedToken = known_fields(record, fields)?;
            token.validate().map_err(anyhow::Error::msg)?;
            Change::RevokedToken(token)
        }
    })
}

/// Reads a record, leaving out unknown fields and nulls where it has any.
fn known_fields<T: DeserializeOwned>(record: &str, fields: &[&str]) -> serde_json::Result<T> {
    serde_json::from_str(record).or_else(|_| {
        let mut record: Map<String, Value> = serde_json::from_str(record)?;
        record.retain(|field, value| fields.contains(&&**field) && !value.is_null());
        serde_json::from_value(record.into())
    })
}

fn bad_record(kind: Kind, record: &str) -> BadRecord {
    let record: Value = serde_json::from_str(record).unwrap_or_default();
    let id = if kind == Kind::RevokedToken { None } else { read_id(&record["id"]) };
    BadRecord {
        kind,
        id,
        is_from_mirror: record["unreadable"] == true,
        sha256: if kind == Kind::Key {
            record["sha256"].as_str().and_then(|hash| hash.parse().ok())
        } else {
            None
        },
    }
}

fn read_id(id: &Value) -> Option<Name> {
    match id {
        Value::Number(number) => number.to_string().parse().ok(),
        other => other.as_str()?.trim_ascii().parse().ok(),
    }
}
