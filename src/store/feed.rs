//! The feed, as the store serves it.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashSet};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use serde_json::{Value, json};

use super::db::{Dialect, Row, Sql};
use super::digests;
use super::mirror::Health;
use super::transaction::{Record, Revision};
use crate::auth::records::digest::RecordsDigest;
use crate::auth::records::{FEED_VERSION, Key, RevokedToken, Tenant};
use crate::base::clock::Time;
use crate::base::secret::Digest;

const PAGE_BYTES: usize = 4 << 20;
/// A revocation is sent until this long after its expiry, which covers any token's leeway.
const REVOCATION_MARGIN: Duration = Duration::from_secs(86_400);
/// Each is looked up in the index by tenant, so that a small tenant does not pay for large ones.
const OWN_TENANTS: &str = "(SELECT tenant FROM enrolments WHERE gateway = $1 UNION ALL SELECT '' UNION ALL SELECT ' ' || $1) AS own";

/// A record as the database holds it.
#[derive(Clone)]
pub struct Item {
    position: i64,
    kind: String,
    id: String,
    pub(super) tenant: String,
    record: String,
}

impl Item {
    pub const SELECT: &str = "SELECT position, kind, tenant, record, id FROM records";

    pub fn from_row(row: &Row) -> Result<Self> {
        Ok(Self {
            position: row.int(0)?,
            kind: row.text(1)?.into(),
            tenant: row.text(2)?.into(),
            record: row.text(3)?.into(),
            id: row.text(4)?.into(),
        })
    }

    /// What the mirror cannot read goes without a required field, so that every release answers 503 for it.
    fn as_sent(&self) -> Cow<'_, str> {
        if self.record.contains(r#""unreadable":true"#)
            && let Ok(record) = serde_json::from_str::<Value>(&self.record)
            && record["unreadable"] == true
        {
            return json!({ "id": record["id"], "sha256": record["sha256"], "unreadable": true })
                .to_string()
                .into();
        }
        Cow::Borrowed(&self.record)
    }

    fn is_obsolete(&self, now: Option<Time>) -> bool {
        let is_over = |token: RevokedToken| now.is_some_and(|now| token.is_over_by(REVOCATION_MARGIN, now));
        self.kind == RevokedToken::KIND && serde_json::from_str(&self.record).is_ok_and(is_over)
    }
}

/// It names its gateway, since another one has seen other tenants, and a mark, so that it is
/// never continued in another history.
#[derive(Clone, Debug, PartialEq)]
pub struct Cursor {
    pub(super) gateway: String,
    pub(super) revision: Revision,
    /// Between pages, the position of the last record that was sent.
    pub(super) paused_at: Option<i64>,
}

impl Cursor {
    /// Whether this gateway has everything up to the cursor's revision.
    pub(super) fn is_whole_for(&self, gateway: &Subscriber) -> bool {
        self.gateway == gateway.cursor_name && self.paused_at.is_none()
    }

    pub fn parse(text: &str) -> Option<Self> {
        let mut parts = text.split('.').filter(|part| !part.contains('\0'));
        let gateway = parts.next()?.into();
        let position = parts.next()?.parse().ok()?;
        let nonce = parts.next()?.into();
        let paused_at = parts.next().map(str::parse).transpose().ok()?;
        (paused_at <= Some(position)).then_some(Self {
            gateway,
            revision: Revision { position, nonce },
            paused_at,
        })
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}.{}", self.gateway, self.revision.position, self.revision.nonce)?;
        if let Some(position) = self.paused_at {
            write!(f, ".{position}")?;
        }
        Ok(())
    }
}

/// What boxes are told of the mirror.
#[derive(Clone, Default, PartialEq)]
pub struct MirrorState {
    pub fault: Option<String>,
    /// The vendor may have keys that the store lacks.
    pub is_behind: bool,
}

impl MirrorState {
    pub fn of(health: &Health, mirrors_keys: bool, now: Time) -> Self {
        Self { fault: health.fault(), is_behind: mirrors_keys && health.is_behind(now) }
    }

    pub fn is_in_doubt(&self) -> bool {
        self.is_behind || self.fault.is_some()
    }
}

pub struct Page {
    pub(super) cursor: Cursor,
    pub(super) full: bool,
    pub(super) items: Vec<Item>,
    pub mirror: MirrorState,
    pub(super) gateway_name: Option<String>,
    digest: Option<RecordsDigest>,
}

impl Page {
    pub(super) fn new(cursor: Cursor, full: bool, items: Vec<Item>) -> Self {
        Self { cursor, full, items, mirror: MirrorState::default(), gateway_name: None, digest: None }
    }

    /// `nonce` is echoed, which proves to the gateway that `now` is fresh.
    pub fn render(&self, now: Option<Time>, nonce: Option<&str>) -> String {
        let cursor = self.cursor.to_string();
        let more = self.cursor.paused_at.is_some();
        let mut head = json!({
            "version": FEED_VERSION, "cursor": cursor, "full": self.full, "first": self.full, "more": more, "now": now, "nonce": nonce,
            "removed": { "tenants": [], "keys": self.removed::<Key>() },
        });
        if let lifted @ [_, ..] = &self.removed::<RevokedToken>()[..] {
            head["removed"]["revoked_tokens"] = json!(lifted);
        }
        if self.mirror.is_behind {
            head["mirror_behind"] = true.into();
        }
        let digest = self.digest.map(|digest| digest.to_string());
        for (field, text) in
            [("mirror_fault", &self.mirror.fault), ("gateway", &self.gateway_name), ("digest", &digest)]
        {
            if let Some(text) = text {
                head[field] = json!(text);
            }
        }
        // The records are JSON already.
        let lists = [Tenant::KIND, Key::KIND, RevokedToken::KIND, "limits"].map(|kind| {
            let items = self.items.iter().filter(|item| item.kind == kind && !item.is_obsolete(now));
            let records: Vec<_> = items.map(Item::as_sent).collect();
            format!("\"{kind}\":[{}]", records.join(","))
        });
        format!("{{{},{}", lists.join(","), &head.to_string()[1..])
    }

    /// A gateway applies removals last, so only a record whose last change is a removal may be among them.
    fn removed<R: Record>(&self) -> Vec<&str> {
        let mut removed = BTreeSet::new();
        for item in &self.items {
            if item.kind == R::KIND {
                removed.remove(&*item.id);
            } else if Some(&*item.kind) == R::REMOVAL {
                removed.extend(item.id.split_once('\n').map(|(_, id)| id));
            }
        }
        removed.into_iter().collect()
    }
}

#[derive(Clone)]
pub struct Subscriber {
    pub id: String,
    pub name: String,
    /// What its cursors call it. It changes with its tenants.
    pub(super) cursor_name: String,
    pub tenants: Arc<HashSet<String>>,
    pub(super) head: Revision,
}

pub fn subscriber(sql: &mut dyn Sql, token: &Digest) -> Result<Option<Subscriber>> {
    let query = "SELECT gateways.id, tenants, head.position, nonce, name, epoch
                 FROM gateways, (SELECT position, mark AS nonce FROM commits ORDER BY position DESC LIMIT 1) AS head WHERE token_sha256 = $1";
    let Some(row) = sql.first(query, &[token.to_string().into()])? else { return Ok(None) };
    let id = row.text(0)?;
    Ok(Some(Subscriber {
        id: id.into(),
        name: row.text(4)?.into(),
        cursor_name: row.maybe_int(5).map_or(id.into(), |epoch| format!("{id}~{epoch}")),
        tenants: row.json(1)?,
        head: Revision { position: row.int(2)?, nonce: row.text(3)?.into() },
    }))
}

/// A record that changes while the pages are fetched moves to the end, so the last page leaves
/// the gateway exactly at that page's revision, and carries the digest if a day is given for it. `None` means that the token is not a gateway's.
pub fn read_page(
    sql: &mut dyn Sql,
    token: &Digest,
    cursor: Option<Cursor>,
    size: i64,
    digest_day: Option<i64>,
) -> Result<Option<(Subscriber, Page)>> {
    let Some(gateway) = subscriber(sql, token)? else { return Ok(None) };
    let Subscriber { id, cursor_name, head, .. } = gateway.clone();
    let after = match cursor {
        Some(cursor) if cursor.gateway == cursor_name && cursor.revision.is_in_history(sql)? => {
            Some(cursor.paused_at.unwrap_or(cursor.revision.position))
        }
        _ => None,
    };
    // Windows of positions bound what is sorted for one page.
    let query = match sql.dialect() {
        Dialect::Sqlite => format!(
            "SELECT position, kind, records.tenant, record, id FROM {OWN_TENANTS} CROSS JOIN records INDEXED BY records_by_tenant
             WHERE records.tenant = own.tenant AND position > $2 AND position <= $3 ORDER BY position LIMIT $4"
        ),
        Dialect::Postgres => format!(
            "SELECT found.* FROM {OWN_TENANTS} CROSS JOIN LATERAL (
                 {} WHERE (tenant, position) > (own.tenant, $2) AND (tenant, position) <= (own.tenant, $3)
                 AND tenant >= own.tenant AND tenant <= own.tenant ORDER BY tenant, position LIMIT $4
             ) AS found ORDER BY position LIMIT $4",
            Item::SELECT
        ),
    };
    let mut items = Vec::new();
    let mut reached = after.unwrap_or(0);
    let mut window = size.max(1024);
    while reached < head.position && items.len() as i64 <= size {
        let end = reached.saturating_add(window).min(head.position);
        let rows = sql.query(
            &query,
            &[id.as_str().into(), reached.into(), end.into(), (size + 1 - items.len() as i64).into()],
        )?;
        items.extend(rows.iter().map(Item::from_row).collect::<Result<Vec<_>>>()?);
        reached = end;
        window = window.saturating_mul(2);
    }
    let mut bytes = 0;
    let fits = |item: &&Item| {
        bytes += item.record.len();
        bytes <= PAGE_BYTES
    };
    let count = items.iter().take(size as usize).take_while(fits).count().max(1);
    let paused_at = (count < items.len()).then(|| items[count - 1].position);
    items.truncate(count);
    let cursor = Cursor { gateway: cursor_name, revision: head, paused_at };
    let digest = digest_day.filter(|_| paused_at.is_none()).map(|day| digests::of_gateway(sql, &id, day));
    Ok(Some((gateway, Page { digest: digest.transpose()?, ..Page::new(cursor, after.is_none(), items) })))
}
