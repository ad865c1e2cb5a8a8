//! What a restore keeps of the store's present contents. It all runs on the backup's copy, which is SQLite.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use anyhow::Result;
use serde_json::json;

use crate::auth::records::words::keys::{KeyCells, KeyRow};
use crate::auth::records::words::own_key::OwnKey;
use crate::auth::records::words::tenants::TenantCells;
use crate::auth::records::words::terms::Terms;
use crate::auth::records::words::vendor_row::{RowState, VendorRow};
use crate::auth::records::{Key, RevokedToken, Tenant};
use crate::base::name::Name;
use crate::store::db::{Row, Sql};
use crate::store::rows::{Cells, Rules, Slice};
use crate::store::transaction::{Record, Revision, Transaction, add_revision};
use crate::store::words::{self, LoadedKeys, LoadedTenants};

// `char(36)` is the dollar sign of a JSON path, which would be taken for a parameter.

/// Keeps the entries that the backup lacks, and moves the copy's history past both.
pub fn audit_entries(copy: &mut dyn Sql, live_head: i64) -> Result<()> {
    let gist = "json_remove(entry, char(36) || '.id')";
    let lacking = format!("FROM live_audit WHERE {gist} NOT IN (SELECT {gist} FROM audit)");
    copy.query(&format!("CREATE TABLE later_audit AS SELECT * {lacking}"), &[])?;
    let own_head = Revision::head(copy)?.position;
    let mut head = own_head.max(live_head);
    // Another store's history has other entries at the same positions.
    let displaced = "SELECT tenant, action, entry FROM later_audit WHERE position IN (SELECT position FROM audit) ORDER BY position";
    let displaced = copy.query(displaced, &[])?;
    copy.query("INSERT OR IGNORE INTO audit SELECT * FROM later_audit", &[])?;
    for Row(values) in displaced {
        head += 1;
        copy.query(
            "INSERT INTO audit VALUES ($4, $1, $2, json_set($3, char(36) || '.id', $4))",
            &[values, vec![head.into()]].concat(),
        )?;
    }
    if head > own_head { add_revision(copy, head) } else { Ok(()) }
}

/// For each kind the later reading stands, whether it is the backup's or the store's.
pub fn vendor_rows(transaction: &mut Transaction<'_>, store: &mut dyn Sql) -> Result<()> {
    let keeps_the_backups = [
        follow_if_later::<TenantCells>(transaction, store)?,
        follow_if_later::<KeyCells>(transaction, store)?,
        follow_if_later::<Vec<RevokedToken>>(transaction, store)?,
    ];
    cut_offs(transaction)?;
    let is_restored = keeps_the_backups.contains(&true) || words::is_restored(store)?;
    words::set_restored(transaction.sql, is_restored)
}

/// A subject whose row has left is cut off from when the store saw that, and not from the time of the restore.
fn cut_offs(transaction: &mut Transaction<'_>) -> Result<()> {
    let mut of_subjects = |ours: &str, theirs: &str| -> Result<Vec<RevokedToken>> {
        let query = format!(
            "SELECT record FROM {ours} WHERE kind = 'revoked_tokens' AND record ->> 'subject' NOT NULL
             AND id NOT IN (SELECT id FROM {theirs} WHERE kind = 'revoked_tokens')"
        );
        transaction.sql.query(&query, &[])?.iter().map(|row| row.json(0)).collect()
    };
    let (new, live) = (of_subjects("records", "live_records")?, of_subjects("live_records", "records")?);
    let now = transaction.now;
    for token in new.iter().filter(|token| token.issued_before.is_some_and(|time| time.secs() == now.secs()))
    {
        let is_alike = |other: &&RevokedToken| {
            other.issued_before < Some(now)
                && **other == RevokedToken { issued_before: other.issued_before, ..token.clone() }
        };
        if let Some(earlier) = live.iter().filter(is_alike).max_by_key(|other| other.issued_before) {
            transaction.remove::<RevokedToken>([token.id()])?;
            transaction.put(std::slice::from_ref(earlier))?;
        }
    }
    Ok(())
}

/// Returns whether the backup has rows, and they stand.
fn follow_if_later<C: Cells>(transaction: &mut Transaction<'_>, store: &mut dyn Sql) -> Result<bool> {
    let kind = C::Record::KIND;
    let has_rows = |sql: &mut dyn Sql| -> Result<bool> {
        Ok(sql.first("SELECT checksum FROM vendor_rows WHERE kind = $1 LIMIT 1", &[kind.into()])?.is_some())
    };
    let (live_at, backup_at) = (words::changed_at(store, kind)?, words::changed_at(transaction.sql, kind)?);
    let is_later = match live_at {
        Some(_) => live_at >= backup_at,
        // They are from before an upgrade.
        None => backup_at.is_none() && has_rows(store)? && !words::is_restored(store)?,
    };
    if !is_later || !transaction.is_mirroring::<C::Record>() {
        return has_rows(transaction.sql);
    }
    follow::<C>(transaction)?;
    live_at.map_or(Ok(()), |time| words::set_changed_at(transaction.sql, kind, time)).map(|()| false)
}

/// Follows the rows as the store last read them, as a round would.
fn follow<C: Cells>(transaction: &mut Transaction<'_>) -> Result<()> {
    let mut only_in = |ours: &str, theirs: &str| -> Result<Vec<VendorRow<C>>> {
        let query = format!(
            "SELECT word FROM {ours} AS ours WHERE kind = $1
             AND NOT EXISTS (SELECT 1 FROM {theirs} WHERE checksum = ours.checksum AND word = ours.word)"
        );
        transaction.sql.query(&query, &[C::Record::KIND.into()])?.iter().map(|row| row.json(0)).collect()
    };
    let slice = Slice {
        arrived: only_in("live_vendor_rows", "vendor_rows")?,
        left: only_in("vendor_rows", "live_vendor_rows")?,
        ..Slice::default()
    };
    // Each row brings its own grace along.
    C::apply(slice, transaction, Rules { grace: Duration::ZERO, dry_run: false }).map(drop)
}

/// For `--keep-revocations`.
pub fn revocations(transaction: &mut Transaction<'_>) -> Result<()> {
    ended_keys(transaction)?;
    ended_tenants(transaction)?;
    let tokens = "SELECT record FROM live_records WHERE kind = 'revoked_tokens'";
    let tokens = transaction
        .sql
        .query(tokens, &[])?
        .iter()
        .map(|row| row.json(0))
        .collect::<Result<Vec<RevokedToken>>>()?;
    transaction.put(&tokens)?;
    removed_boxes(transaction.sql)
}

fn ended_keys(transaction: &mut Transaction<'_>) -> Result<()> {
    let changed = "SELECT word FROM live_own_keys AS live WHERE word IS NOT (SELECT word FROM own_keys WHERE sha256 = live.sha256)";
    // An import has given these another secret since.
    let replaced = "SELECT json_set(word, char(36) || '.operator.revoked', json('true')) FROM own_keys AS old
        WHERE sha256 NOT IN (SELECT sha256 FROM live_own_keys) AND id IN (SELECT id FROM live_own_keys)
        AND id NOT IN (SELECT id FROM live_vendor_rows WHERE kind = 'keys')";
    // A row has, and the copy does not hold that row.
    let replaced_by_a_row = "SELECT json_set(word, char(36) || '.operator.revoked', json('true')) FROM own_keys AS old
        JOIN records AS kept ON kept.kind = 'keys' AND kept.id = old.id
        JOIN live_records AS live ON live.kind = 'keys' AND live.id = old.id
        WHERE kept.record ->> 'sha256' = word -> 'key' ->> 'sha256' AND kept.record ->> 'revoked' IS NULL
        AND kept.record ->> 'sha256' NOT IN
            (SELECT record ->> 'sha256' FROM live_records WHERE kind = 'keys' AND record ->> 'revoked' IS NULL)
        AND live.record ->> 'sha256' <> kept.record ->> 'sha256'";
    let mut ended = Vec::new();
    let query = format!("{changed} UNION ALL {replaced} UNION ALL {replaced_by_a_row}");
    for row in transaction.sql.query(&query, &[])? {
        let own: OwnKey = row.json(0)?;
        if own.terms().revoked || own.key.successor.is_some() || own.record().has_expired(transaction.now) {
            ended.push(own);
        }
    }
    if !transaction.is_mirroring::<Key>() {
        let ended_by_the_vendor = "SELECT record FROM live_records WHERE kind = 'keys' AND record ->> 'mirrored' AND record ->> 'revoked'
            UNION ALL SELECT record FROM records WHERE kind = 'keys' AND record ->> 'mirrored'
            AND id IN (SELECT id FROM live_records WHERE kind = 'keys')
            AND record ->> 'sha256' NOT IN (SELECT record ->> 'sha256' FROM live_records WHERE kind = 'keys')";
        for row in transaction.sql.query(ended_by_the_vendor, &[])? {
            let key: Key = row.json(0)?;
            let operator = Terms { revoked: true, ..Terms::default() };
            ended.push(OwnKey { operator, ..OwnKey::about(key.id, key.sha256, key.tenant) });
        }
    }
    let (ids, hashes) = ended.iter().map(|own| (own.key.id.clone(), own.key.sha256)).collect();
    let mut loaded = LoadedKeys::load(transaction.sql, ids, hashes)?;
    let own_ids = loaded.words.own.values().map(|own| own.key.id.clone());
    let taken: HashSet<Name> = own_ids.chain(loaded.words.rows.iter().map(|row| row.id.clone())).collect();
    // A revocation of a secret whose row has left makes a record only together with what that row said.
    let left = "SELECT word FROM live_vendor_rows WHERE kind = 'keys' AND state IN ('gone', 'replaced')
        AND sha256 IN (SELECT sha256 FROM live_own_keys)
        AND sha256 NOT IN (SELECT sha256 FROM vendor_rows WHERE sha256 NOT NULL)";
    let left =
        transaction.sql.query(left, &[])?.iter().map(|row| row.json(0)).collect::<Result<Vec<KeyRow>>>()?;
    let mut left: HashMap<_, _> = left.into_iter().filter_map(|row| Some((row.cells.sha256?, row))).collect();
    for mut live in ended {
        loaded
            .words
            .rows
            .extend(left.remove(&live.key.sha256).map(|row| KeyRow { state: RowState::Replaced, ..row }));
        let end_of = |terms: &Terms| Terms {
            revoked: terms.revoked,
            expires_at: terms.expires_at,
            ..Terms::default()
        };
        match loaded.words.own.get_mut(&live.key.sha256) {
            Some(own) => {
                own.operator = own.operator.and(&end_of(&live.operator));
                own.admin = own.admin.and(&end_of(&live.admin));
                own.key.successor = own.key.successor.take().or(live.key.successor);
            }
            // A key that was made since ends with the restore anyway, but a mirrored one does not.
            None if live.terms().revoked || live.only_limits => {
                if taken.contains(&live.key.id) {
                    live.key = Key { id: live.key.spare_id(), ..live.key };
                }
                loaded.words.own.insert(live.key.sha256, live);
            }
            None if loaded.words.rows.iter().any(|row| row.cells.sha256 == Some(live.key.sha256)) => {
                loaded.words.own.insert(live.key.sha256, OwnKey { only_limits: true, ..live });
            }
            None => {}
        }
    }
    loaded.save(transaction).map(drop)
}

fn ended_tenants(transaction: &mut Transaction<'_>) -> Result<()> {
    let query = "SELECT id FROM live_own_tenants WHERE word ->> 'suspended'
        UNION SELECT tenant FROM later_audit WHERE action = 'tenant.remove'
        AND tenant NOT IN (SELECT id FROM live_records WHERE kind = 'tenants')
        UNION SELECT id FROM live_records WHERE kind = 'tenants' AND record ->> 'suspended' AND NOT $1";
    let is_mirroring = i64::from(transaction.is_mirroring::<Tenant>());
    let ids = transaction
        .sql
        .query(query, &[is_mirroring.into()])?
        .iter()
        .filter_map(|row| row.maybe_text(0)?.parse().ok())
        .collect();
    let mut loaded = LoadedTenants::load(transaction.sql, ids)?;
    loaded.words.values_mut().for_each(|words| words.set_suspended(true));
    loaded.save(transaction)
}

/// A box also keeps only the tenants that it has both in the backup and now.
fn removed_boxes(copy: &mut dyn Sql) -> Result<()> {
    let removed = "SELECT entry ->> 'target' FROM audit WHERE action = 'gateway.remove' EXCEPT SELECT id FROM live_gateways";
    for rows in
        ["gateways WHERE id", "enrolments WHERE gateway", "reports WHERE gateway", "limits WHERE gateway"]
    {
        copy.query(&format!("DELETE FROM {rows} IN ({removed})"), &[])?;
    }
    let changed =
        "SELECT id, old.tenants, live.tenants FROM gateways AS old JOIN live_gateways AS live USING (id)
        WHERE old.tenants <> live.tenants";
    for row in copy.query(changed, &[])? {
        let (id, mut tenants, live): (_, Vec<Name>, Vec<Name>) = (row.text(0)?, row.json(1)?, row.json(2)?);
        for lost in tenants.extract_if(.., |tenant| !live.contains(tenant)) {
            copy.query(
                "DELETE FROM enrolments WHERE gateway = $1 AND tenant = $2",
                &[id.into(), (&lost).into()],
            )?;
        }
        let update = "UPDATE gateways SET tenants = $2, epoch = coalesce(epoch, 0) + 1 WHERE id = $1";
        copy.query(update, &[id.into(), json!(tenants).to_string().into()])?;
    }
    Ok(())
}
