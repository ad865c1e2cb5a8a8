//! Importing into the store. It reads only the keys that the import concerns.

use std::collections::{HashMap, HashSet};

use anyhow::Result;

use super::transaction::Transaction;
use crate::auth::records::import::{Import, Plan, id_from_hash};
use crate::auth::records::{Key, RevokedToken};
use crate::base::name::Name;

/// The inner error says what is wrong with the rows.
pub fn plan(transaction: &mut Transaction<'_>, import: Import) -> Result<Result<Plan, String>> {
    let mut tenants = HashSet::new();
    transaction.sql.each("SELECT id FROM records WHERE kind = 'tenants'", &[], &mut |row| {
        tenants.extend(row.text(0)?.parse::<Name>());
        Ok(())
    })?;
    let existing = concerned_keys(transaction, &import, &tenants)?;
    let mut plan = match import.plan(&existing, tenants, transaction.now) {
        Ok(plan) => plan,
        Err(report) => return Ok(Err(report)),
    };
    let tokens = &mut plan.records.revoked_tokens;
    let known: Vec<RevokedToken> = transaction.find("id", tokens.iter().map(RevokedToken::id))?;
    let mut seen: HashSet<_> = known.iter().map(RevokedToken::id).collect();
    tokens.retain(|token| seen.insert(token.id()));
    Ok(Ok(plan))
}

fn concerned_keys(
    transaction: &mut Transaction<'_>,
    import: &Import,
    tenants: &HashSet<Name>,
) -> Result<Vec<Key>> {
    let rows = || import.rows.iter().map(|row| &row.key);
    let ids = rows()
        .filter_map(|row| row.id.as_ref().map(Name::to_string).or(row.sha256.as_ref().map(id_from_hash)));
    let mut keys = HashMap::new();
    let mut keep = |key: Key| drop(keys.insert(key.id.clone(), key));
    for key in transaction.find("id", ids)? {
        keep(key);
    }
    for key in transaction.find("sha256", rows().filter_map(|row| Some(row.sha256?.to_string())))? {
        keep(key);
    }
    if import.prune {
        let mut named: HashSet<_> = rows().filter_map(|row| row.tenant_id.clone()).collect();
        named.extend(keys.values().map(|key| key.tenant.clone()));
        if tenants.len() == 1 {
            named.extend(tenants.iter().cloned());
        }
        for tenant in &named {
            let mut query = "SELECT kind, record FROM records WHERE tenant = $1".to_owned();
            if transaction.mirrored_kinds.contains(&"keys") {
                query += " AND NOT EXISTS (SELECT 1 FROM mirrored WHERE mirrored.kind = records.kind AND mirrored.id = records.id)";
            }
            transaction.sql.each(&query, &[tenant.into()], &mut |row| {
                if row.text(0)? == "keys" {
                    let key: Key = row.json(1)?;
                    keys.insert(key.id.clone(), key);
                }
                Ok(())
            })?;
        }
    }
    Ok(keys.into_values().collect())
}
