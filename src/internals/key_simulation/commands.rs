//! What the operator and tenants' admins do. The store decides whether a command is taken, and the model what follows.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, from_value, json};

use super::model::{Hashing, Limits, Own, Row, Secret, TENANTS, Tenant, Word};
use super::site::Gateway;
use super::vendor::{NETWORKS, hash, scope_names};
use super::{HOUR, SECRETS, TOKENS, World, pick};
use crate::auth::records::import::Import;
use crate::auth::records::{Key, RevokedToken};
use crate::base::name::Name;
use crate::base::secret::Digest;
use crate::store::backup::{self, Backup};
use crate::store::db::Mode;
use crate::store::keys::{self, Done};
use crate::store::rejection::Rejection;
use crate::store::restore::Plan;
use crate::store::transaction::{self, AuditEntry, Transaction, Writer};
use crate::store::{gateways, import, tenants};

const IDS: [&str; 5] = ["press-1", "press-2", "press-3", "press-4", "press-5"];

impl World<'_> {
    pub(super) fn command(&mut self) -> Result<()> {
        let secret = self.rng.usize(..self.secrets.len());
        let secret = if self.rng.bool() { secret % SECRETS } else { secret };
        let (choice, key) = (self.rng.u32(..20), self.listed_key(secret)?);
        let admin = key.as_ref().filter(|_| self.rng.u32(..3) == 0).map(|key| key.tenant.clone());
        match (choice, key) {
            (0..3, Some(key)) => self.revoke(secret, &key, admin),
            (3..5, Some(key)) => self.restore_key(secret, &key),
            (5..12, Some(key)) => self.set_key(secret, &key, admin),
            (12..14, Some(key)) if !self.has_several_hashes(secret) => self.rotate(secret, &key, admin),
            (0..18, _) => self.import(secret % SECRETS),
            (18, _) => self.suspend(),
            _ => self.revoke_token(),
        }
    }

    /// One of the secret's records, as `keys list` shows them.
    fn listed_key(&mut self, secret: Secret) -> Result<Option<Key>> {
        let query = "SELECT record FROM records WHERE kind = 'keys' ORDER BY tenant";
        let rows = self.database.run_blocking(Mode::Statement, |sql| sql.query(query, &[]))?;
        let all = rows.iter().map(|row| row.json(0)).collect::<Result<Vec<Key>>>()?;
        let hashes = [Hashing::Sha256, Hashing::Sha512, Hashing::AfterTheMark]
            .map(|how| hash(&self.secrets[secret], how));
        let own = hashes.iter().flat_map(|hash| all.iter().filter(|key| hash.starts_with(&key.sha256.0)));
        Ok(self.rng.choice(Vec::from_iter(own)).cloned())
    }

    /// `None` if the store turns it down.
    fn change<T>(
        &mut self,
        step: String,
        work: impl FnOnce(&mut Transaction<'_>) -> Done<T>,
    ) -> Result<Option<T>> {
        let writer = Writer { actor: "operator", now: self.now.time, keep_changes: self.keep_changes };
        let mirrored_kinds = self.mirrored_kinds();
        let outcome = self.database.run_blocking(Mode::Write, |sql| {
            transaction::commit(sql, writer, |transaction| {
                transaction.mirrored_kinds = mirrored_kinds;
                work(transaction)
            })
        });
        self.note(outcome.as_ref().map_or_else(|error| format!("({step}: {error})"), |_| step.clone()));
        match outcome {
            Err(error) if error.is::<Rejection>() => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    fn mirrored_kinds(&self) -> Vec<&'static str> {
        self.mirror_config.queries.iter().map(|(kind, _)| kind.name()).collect()
    }

    /// A word that is lifted under one of a secret's hashes may stand under another.
    fn word_to_change(&mut self, secret: Secret) -> &mut Word {
        if self.has_several_hashes(secret) {
            self.model.may_be_stricter.insert(secret);
        }
        self.model.own.words.entry(secret).or_default()
    }

    fn revoke(&mut self, secret: Secret, key: &Key, admin: Option<Name>) -> Result<()> {
        let step = format!("{admin:?} revokes {} (secret {secret})", key.id);
        let done = self.change(step, |transaction| keys::revoke(transaction, admin.as_ref(), &key.id))?;
        ensure!(done.is_some() || admin.is_some(), "the operator can revoke any key");
        if done.is_some() {
            limits_of(self.model.own.words.entry(secret).or_default(), &admin).revoked = true;
        }
        Ok(())
    }

    fn restore_key(&mut self, secret: Secret, key: &Key) -> Result<()> {
        let step = format!("the operator restores {} (secret {secret})", key.id);
        if self.change(step, |transaction| keys::restore(transaction, &key.id))?.is_some() {
            let word = self.word_to_change(secret);
            (word.operator.revoked, word.admin.revoked) = (false, false);
        }
        Ok(())
    }

    fn set_key(&mut self, secret: Secret, key: &Key, admin: Option<Name>) -> Result<()> {
        let (scopes, networks, ends) = (self.rng.u8(1..8), self.rng.u8(..4), self.some_end());
        let field = self.rng.usize(..3);
        let changes = [
            json!({ "scopes": scope_names(scopes) }),
            json!({ "networks": (networks > 0).then_some([NETWORKS[usize::from(networks)]]) }),
            json!({ "expires_at": ends }),
        ];
        let step = format!("{admin:?} sets {} (secret {secret}) to {}", key.id, changes[field]);
        let change = from_value(changes[field].clone())?;
        if self.change(step, |transaction| keys::set(transaction, admin.as_ref(), &key.id, change))?.is_none()
        {
            return Ok(());
        }
        let set = |limits: &mut Limits, new: Limits| match field {
            0 => limits.scopes = new.scopes,
            1 => limits.networks = new.networks,
            _ => limits.ends = new.ends,
        };
        let word = self.word_to_change(secret);
        set(&mut word.admin, Limits::default());
        let networks = Some(networks).filter(|networks| *networks > 0);
        set(limits_of(word, &admin), Limits { scopes: Some(scopes), networks, ends, revoked: false });
        Ok(())
    }

    fn rotate(&mut self, secret: Secret, key: &Key, admin: Option<Name>) -> Result<()> {
        let (heir, hours) = (self.secrets.len(), self.rng.u32(..3));
        let id = admin.is_none().then(|| format!("heir-{heir}"));
        let rotation = from_value(json!({ "overlap": format!("{hours}h"), "id": id }))?;
        let step =
            format!("{admin:?} rotates {} (secret {secret}) to secret {heir} within {hours} h", key.id);
        let rotate =
            |transaction: &mut Transaction<'_>| keys::rotate(transaction, admin.as_ref(), &key.id, rotation);
        let Some(shown) = self.change(step, rotate)? else { return Ok(()) };
        self.secrets.push(shown.key.context("the new key is not shown")?);
        self.hashes.insert((heir, Hashing::Sha256));
        let old = self.model.own.words.get_mut(&secret).context("nobody made that key")?;
        let registered = old.registered.as_ref().map(|(_, tenant)| (shown.id.to_string(), *tenant));
        let new = Word { registered, is_rotated: false, ..old.clone() };
        let limits = limits_of(old, &admin);
        *limits = limits.and(Limits { ends: Some(self.now.time + HOUR * hours), ..Limits::default() });
        old.is_rotated = true;
        self.model.own.words.insert(heir, new);
        if self.model.may_be_stricter.contains(&secret) {
            self.model.may_be_stricter.insert(heir);
        }
        Ok(())
    }

    fn import(&mut self, secret: Secret) -> Result<()> {
        let registered = self.model.own.words.get(&secret).and_then(|word| word.registered.clone());
        let fresh = (pick(&mut self.rng, &IDS).to_owned(), self.tenant_for(secret));
        let (id, tenant) = registered.filter(|_| self.rng.bool()).unwrap_or(fresh);
        let (ends, revoked, prune) = (self.some_end(), self.rng.u32(..8) == 0, self.rng.u32(..10) == 0);
        let key = json!({ "id": id, "sha256": Digest::of(&self.secrets[secret]), "tenant_id": TENANTS[tenant], "expires_at": ends });
        let import: Import =
            from_value(json!({ "rows": [{ "row": 1, "key": key, "revoked": revoked }], "prune": prune }))?;
        let step = format!(
            "an import has secret {secret} as {id} of {tenant}: {ends:?}, revoked {revoked}, prune {prune}"
        );
        let Some(summary) = self.change(step, |transaction| import::run(transaction, import))? else {
            return Ok(());
        };
        for pruned in &summary.pruned_ids {
            let pruned = self.registered_as(pruned).context("an import pruned a key of the vendor's")?;
            self.model.own.words.entry(pruned).or_default().operator.revoked = true;
        }
        match self.registered_as(&id) {
            Some(former) if !summary.replaced_ids.is_empty() => self.replace_secret(former, secret),
            // A secret that is not named keeps its fate. It gives up its id only if the vendor has ended it.
            Some(former) if former != secret => {
                let word = self.model.own.words.entry(former).or_default();
                word.registered.iter_mut().for_each(|(id, _)| id.push('-'));
            }
            // It repeats what the vendor's row says.
            None if summary.added == 0 => return Ok(()),
            _ => {}
        }
        if self.model.own.words.get(&secret).is_none_or(|word| word.registered.is_none())
            || summary.replaced_ids.len() == 1
        {
            self.note_new_registration(secret);
        }
        let word = self.word_to_change(secret);
        word.registered = Some((id, tenant));
        word.operator.revoked |= revoked;
        if summary.not_extended.is_empty() {
            word.operator.ends = ends.or(word.operator.ends);
        }
        self.note_rows();
        Ok(())
    }

    /// The new secret takes over the old one's limits, and a dead one stays dead.
    fn replace_secret(&mut self, former: Secret, secret: Secret) {
        let mut old = self.model.own.words.remove(&former).unwrap_or_default();
        if old.operator.and(old.admin).revoked || old.is_rotated {
            let (registered, operator) =
                (self.under_a_spare_id(former, &old), Limits { revoked: true, ..old.operator });
            self.model.own.words.insert(former, Word { registered, operator, ..old.clone() });
        }
        if std::mem::take(&mut old.is_rotated) {
            (old.operator.ends, old.admin.ends) = (None, None);
        }
        let is_plain = !self.has_several_hashes(former) && !self.model.may_be_stricter.contains(&former);
        let own = self.model.own.words.remove(&secret).unwrap_or_default();
        let (operator, admin) = if is_plain { (old.operator, old.admin) } else { Default::default() };
        let word = Word {
            operator: operator.and(own.operator),
            admin: admin.and(own.admin),
            registered: None,
            ..old
        };
        self.model.own.words.insert(secret, word);
        if !is_plain {
            self.model.may_be_stricter.extend([former, secret]);
        }
    }

    fn under_a_spare_id(&self, secret: Secret, word: &Word) -> Option<(String, Tenant)> {
        let (id, tenant) = word.registered.as_ref()?;
        let key =
            Key::new(id.parse().ok()?, Digest::of(&self.secrets[secret]), Name::fixed(TENANTS[*tenant]));
        Some((key.spare_id().to_string(), *tenant))
    }

    /// The store had no word under this hash, so it has forgotten any row that had it.
    fn note_new_registration(&mut self, secret: Secret) {
        self.hashes.insert((secret, Hashing::Sha256));
        if !self.has_several_hashes(secret) {
            self.model.had_a_row.remove(&secret);
            self.row_ids.retain(|(_, own)| *own != secret);
        }
    }

    fn registered_as(&self, id: &str) -> Option<Secret> {
        let has_id = |word: &Word| word.registered.as_ref().is_some_and(|(own, _)| own == id);
        self.model.own.words.iter().find(|(_, word)| has_id(word)).map(|(secret, _)| *secret)
    }

    fn suspend(&mut self) -> Result<()> {
        let (tenant, suspended) = (self.rng.usize(..TENANTS.len()), self.rng.u32(..3) == 0);
        let (id, change) = (Name::fixed(TENANTS[tenant]), from_value(json!({ "suspended": suspended }))?);
        let step = format!("the operator sets tenant {tenant} to suspended: {suspended}");
        let done = self.change(step, |transaction| tenants::set(transaction, &id, change, Duration::ZERO))?;
        self.model.own.suspended[tenant] = suspended;
        done.context("the operator can suspend any tenant").map(drop)
    }

    fn revoke_token(&mut self) -> Result<()> {
        let number = self.rng.usize(..TOKENS);
        let token: RevokedToken = from_value(json!({ "jti": format!("t{number}") }))?;
        let entry = AuditEntry { action: "token.revoke", tenant: None, target: None, detail: Value::Null };
        self.change(format!("the operator revokes token {number}"), |transaction| {
            Ok((transaction.put(&[token])?, Some(entry)))
        })?;
        self.model.own.revoked_tokens.insert(number);
        Ok(())
    }

    pub(super) fn enrol(&mut self) -> Result<()> {
        let (name, tenants) = (format!("box-{}", self.gateways.len()), self.some_tenants());
        let enrolment = from_value(json!({ "name": name, "tenants": tenants }))?;
        let shown =
            self.change(format!("{name} is enrolled"), |transaction| gateways::add(transaction, enrolment))?;
        let token = Digest::of(shown.and_then(|shown| shown.token).context("it has no token")?);
        self.gateways.push(Gateway::new(self.firmware, token, &self.folder.path().join(name))?);
        Ok(())
    }

    pub(super) fn change_tenants(&mut self, at: usize) -> Result<()> {
        let (name, tenants) = (from_value(json!(format!("box-{at}")))?, self.some_tenants());
        let step = format!("box {at} now serves {tenants:?}");
        self.change(step, |transaction| gateways::set_tenants(transaction, &name, tenants)).map(drop)
    }

    fn some_tenants(&mut self) -> Vec<Name> {
        let served: &[Tenant] = pick(&mut self.rng, &[&[0][..], &[1], &[0, 1], &[1, 2], &[0, 1, 2]]);
        served.iter().map(|tenant| Name::fixed(TENANTS[*tenant])).collect()
    }

    pub(super) fn back_up(&mut self) -> Result<()> {
        self.note("a backup is made".into());
        self.database
            .run_blocking(Mode::Snapshot, |sql| backup::write(sql, &self.folder.path().join("backup")))?;
        self.backup = Some(self.model.own.clone());
        Ok(())
    }

    /// The operator's word goes back, and the vendor's does not.
    pub(super) fn restore(&mut self) -> Result<()> {
        let Some(mut own) = self.backup.clone() else { return self.back_up() };
        let plan = Plan {
            keep_revocations: self.rng.bool(),
            mirrored_kinds: self.mirrored_kinds(),
            now: self.now.time,
        };
        self.note(format!("the backup is restored, keeping revocations: {}", plan.keep_revocations));
        let backup = Backup::open(&self.folder.path().join("backup"))?;
        self.database.run_blocking(Mode::Write, |sql| backup.restore(sql, &plan))?;
        if plan.keep_revocations {
            self.keep_revocations(&mut own);
        }
        own.revoked_tokens.extend(&self.model.blocklist);
        (self.model.own, self.model.is_mirror_in_doubt) = (own, true);
        self.note_rows();
        Ok(())
    }

    fn keep_revocations(&mut self, restored: &mut Own) {
        let live = self.model.own.clone();
        for (secret, word) in &mut restored.words {
            let Some((id, _)) = &word.registered else { continue };
            word.operator.revoked |= !live.words.contains_key(secret) && self.registered_as(id).is_some();
        }
        let taken: Vec<_> =
            restored.words.values().filter_map(|word| Some(word.registered.clone()?.0)).collect();
        for (secret, word) in &live.words {
            let limits = word.operator.and(word.admin);
            if !limits.revoked && !word.is_rotated && limits.ends.is_none_or(|end| self.now.time < end) {
                continue;
            }
            if let Some(kept) = restored.words.get_mut(secret) {
                let end_of = |limits: Limits| Limits { scopes: None, networks: None, ..limits };
                (kept.operator, kept.admin) =
                    (kept.operator.and(end_of(word.operator)), kept.admin.and(end_of(word.admin)));
                kept.is_rotated |= word.is_rotated;
                continue;
            }
            // A key that was made since is kept only if it is revoked, or the vendor has it too.
            let has_its_hash = |row: &Row| (row.secret, row.hashing) == (*secret, Hashing::Sha256);
            if !limits.revoked && word.registered.is_some() && !self.model.rows.iter().any(has_its_hash) {
                self.model.may_be_stricter.insert(*secret);
                continue;
            }
            let registered = match &word.registered {
                Some((id, _)) if limits.revoked && taken.contains(id) => self.under_a_spare_id(*secret, word),
                registered => registered.clone().filter(|_| limits.revoked),
            };
            self.replaced.extend(registered.is_none().then_some(*secret));
            restored.words.insert(*secret, Word { registered, ..word.clone() });
        }
        restored.revoked_tokens.extend(live.revoked_tokens);
        for (restored, live) in restored.suspended.iter_mut().zip(live.suspended) {
            *restored |= live;
        }
    }
}

fn limits_of<'w>(word: &'w mut Word, admin: &Option<Name>) -> &'w mut Limits {
    if admin.is_some() { &mut word.admin } else { &mut word.operator }
}
