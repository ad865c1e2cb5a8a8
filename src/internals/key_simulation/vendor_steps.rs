//! What happens at the vendor, and the mirror's rounds.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::model::{Hashing, Limits, Row, Secret, Subscription, TENANTS};
use super::vendor::{Block, COLUMNS};
use super::{SECRETS, TOKENS, WITH_ANY_HASH, World, pick};
use crate::store::mirror::{Health, Mirror, Options, Outcome};

/// The last is one that operators use too.
const IDS: [&str; 7] = ["1", "2", "3", "4", "5", "6", "press-1"];
/// Enough that their removal at once looks like an accident.
const BYSTANDERS: usize = 12;

impl World<'_> {
    pub(super) fn stock_vendor(&mut self) {
        for _ in 0..self.rng.usize(..4) {
            self.add_row();
        }
        for number in 0..pick(&mut self.rng, &[0, 0, 0, BYSTANDERS]) {
            let row = Row {
                id: format!("bystander-{number}"),
                limits: self.no_limits(),
                ..self.row_for(self.secrets.len())
            };
            self.secrets.push(row.id.clone());
            self.vendor.rows.push(row);
        }
    }

    pub(super) fn edit_at_vendor(&mut self) {
        let editable = (0..self.vendor.rows.len()).filter(|at| self.vendor.rows[*at].secret < SECRETS);
        let chosen = self.rng.choice(Vec::from_iter(editable));
        match (self.rng.u32(..20), chosen) {
            (0..10, Some(at)) => self.edit_row(at),
            (10..13, Some(at)) => {
                let row = self.vendor.rows.remove(at);
                self.note(format!("the vendor deletes {row:?}"));
            }
            (0..16, _) => self.add_row(),
            (16, _) => {
                use Subscription::*;
                let states = [Some(Active), Some(Active), Some(Active), Some(Ended), Some(Unreadable), None];
                self.vendor.tenants[self.rng.usize(..TENANTS.len())] = pick(&mut self.rng, &states);
                self.note(format!("the vendor's tenants are {:?}", self.vendor.tenants));
            }
            (17, _) => {
                (self.vendor.junk, self.cell_style) = (self.rng.usize(..3), self.rng.u32(..).into());
                self.note(format!(
                    "the vendor rewrites its cells, and has {} rows of junk",
                    self.vendor.junk
                ));
            }
            _ => {
                self.vendor.blocklist.truncate(self.rng.usize(..3));
                self.vendor.blocklist.push(Block {
                    token: self.rng.usize(..TOKENS),
                    names_jti: self.rng.bool(),
                    names_subject: self.rng.bool(),
                    issued_before: pick(&mut self.rng, &[None, Some("1800000000"), Some("soon")]),
                });
                self.note(format!("the vendor's blocklist is {:?}", self.vendor.blocklist));
            }
        }
    }

    fn add_row(&mut self) {
        let secret = self.rng.usize(..SECRETS);
        let row = self.row_for(secret);
        let clashes =
            |other: &Row| other.id == row.id || (other.secret, other.hashing) == (secret, row.hashing);
        let clashing: Vec<_> =
            self.vendor.rows.iter().chain(&self.model.rows).filter(|other| clashes(other)).collect();
        if clashing.is_empty()
            || self.rng.u32(..4) == 0 && clashing.iter().all(|other| other.garbled.is_none())
        {
            self.note(format!("the vendor adds {row:?}"));
            self.vendor.rows.push(row);
        }
    }

    fn edit_row(&mut self, at: usize) {
        let mut row = self.vendor.rows[at].clone();
        let other = self.row_for(row.secret);
        match self.rng.u32(..8) {
            _ if row.garbled.is_some() => row.garbled = None,
            0 => row.tenant = other.tenant,
            1 => row.hashing = other.hashing,
            2 => row.id = other.id,
            3 => {
                let secret = self.rng.usize(..SECRETS);
                row = Row { id: row.id, ..self.row_for(secret) };
            }
            4 => row.limits.revoked ^= true,
            5 if self.model.rows.contains(&row) && self.stands_alone(&row) => {
                row.garbled = Some(pick(&mut self.rng, &COLUMNS))
            }
            _ => row.limits = other.limits,
        }
        // What a garbled row stands for is known only while no other row takes its place.
        let meets = |other: &Row| other.id == row.id || other.secret == row.secret;
        let is_garbled = |other: &&Row| other.garbled.is_some() && other.id != self.vendor.rows[at].id;
        if !self.vendor.rows.iter().filter(is_garbled).any(meets) {
            self.note(format!("the vendor makes row {} {row:?}", self.vendor.rows[at].id));
            self.vendor.rows[at] = row;
        }
    }

    fn stands_alone(&self, row: &Row) -> bool {
        let meets = |other: &&Row| other.id == row.id || other.secret == row.secret;
        [&self.vendor.rows, &self.model.rows].iter().all(|rows| rows.iter().filter(meets).count() == 1)
    }

    fn row_for(&mut self, secret: Secret) -> Row {
        let hashings = [Hashing::Sha256, Hashing::Sha512, Hashing::AfterTheMark];
        let limits = Limits {
            scopes: self.vendor.has_scopes.then(|| pick(&mut self.rng, &[0b001, 0b011, 0b111])),
            networks: pick(&mut self.rng, &[None, None, Some(0b01), Some(0b10), Some(0b11)]),
            ends: self.some_end(),
            revoked: false,
        };
        Row {
            id: pick(&mut self.rng, &IDS).into(),
            secret,
            hashing: if secret < WITH_ANY_HASH { pick(&mut self.rng, &hashings) } else { Hashing::Sha256 },
            tenant: self.tenant_for(secret),
            limits,
            garbled: None,
        }
    }

    fn no_limits(&self) -> Limits {
        Limits { scopes: self.vendor.has_scopes.then_some(0b011), ..Limits::default() }
    }

    pub(super) fn round(&mut self) -> Result<()> {
        self.note("the mirror reads".into());
        self.vendor.publish(&self.secrets, self.cell_style)?;
        ensure!(self.read_vendor()?.is_none(), "the round failed");
        self.model.rows = self.vendor.rows.clone();
        self.model.subscriptions = self.vendor.tenants.map(|state| state.unwrap_or(Subscription::Ended));
        self.model.blocklist = self.vendor.blocked_tokens();
        self.model.own.revoked_tokens.extend(&self.model.blocklist);
        self.model.is_mirror_in_doubt = false;
        self.note_rows();
        Ok(())
    }

    /// Also notes the ids that pass between secrets, with which the store passes on the operator's word.
    pub(super) fn note_rows(&mut self) {
        for row in &self.model.rows {
            self.model.had_a_row.insert(row.secret);
            self.hashes.insert((row.secret, row.hashing));
            self.row_ids.insert((row.id.clone(), row.secret));
        }
        let words = &self.model.own.words;
        let registered =
            words.iter().filter_map(|(secret, word)| Some((&word.registered.as_ref()?.0, *secret)));
        let holders: Vec<_> =
            self.row_ids.iter().map(|(id, secret)| (id, *secret)).chain(registered).collect();
        for row in &self.model.rows {
            // The store cannot see that two hashes under one id are of one secret.
            let imported = words.get(&row.secret).and_then(|word| word.registered.as_ref());
            if imported.is_some_and(|(id, _)| *id == row.id) && row.hashing != Hashing::Sha256 {
                self.model.may_be_stricter.insert(row.secret);
            }
            for (_, former) in holders.iter().filter(|(id, secret)| **id == row.id && *secret != row.secret) {
                self.replaced.insert(*former);
                if words.contains_key(former) || self.model.may_be_stricter.contains(former) {
                    self.model.may_be_stricter.extend([*former, row.secret]);
                }
            }
        }
    }

    pub(super) fn failed_round(&mut self) -> Result<()> {
        self.note("the mirror fails".into());
        self.vendor.execute("ALTER TABLE blocklist RENAME TO moved")?;
        ensure!(self.read_vendor()?.is_some(), "the round worked");
        self.model.is_mirror_in_doubt = true;
        self.vendor.execute("ALTER TABLE moved RENAME TO blocklist")
    }

    /// As during a migration.
    pub(super) fn round_on_an_empty_table(&mut self) -> Result<()> {
        if self.vendor.rows.len() < BYSTANDERS {
            return Ok(());
        }
        self.round()?;
        self.note("the mirror sees an empty table".into());
        let rows = std::mem::take(&mut self.vendor.rows);
        self.vendor.publish(&self.secrets, self.cell_style)?;
        self.read_vendor()?;
        (self.vendor.rows, self.model.is_mirror_in_doubt) = (rows, true);
        let at = self.rng.usize(..self.gateways.len());
        self.catch_up(at)?;
        self.round()
    }

    /// Returns why the round failed, if it did.
    fn read_vendor(&mut self) -> Result<Option<anyhow::Error>> {
        if self.rng.u32(..4) == 0 {
            self.mirror = Mirror::new(self.mirror_config.clone(), self.database.clone());
        }
        let read = self.mirror.round(Options::default(), self.now.time);
        let outcome = match &read {
            Ok(difference) => Outcome::Worked { difference, next_within: Duration::from_secs(2) },
            Err(error) => Outcome::Failed { error, in_a_row: 1 },
        };
        Health::record(&self.database, outcome, self.now.time)?;
        Ok(read.err())
    }
}
