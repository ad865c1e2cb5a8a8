//! One round: read the vendor's database, and put the rows that differ into effect. All of this blocks.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use jiff::tz::TimeZone;
use serde_json::json;
use sha2::{Digest as _, Sha256};

use super::cells::without_hashes;
use super::config::MirrorConfig;
use super::difference::{BadRows, Difference, missing_tenants, remarks_on_missing_tenants};
use super::health::Health;
use super::kind::Kind;
use super::known::Known;
use super::removals::{Removals, Verdict};
use super::row::{Columns, Row};
use super::source::{self, RowSecurity, Source};
use super::staged::{Action, Part, Staged};
use crate::auth::records::words::keys::KeyCells;
use crate::auth::records::words::tenants::TenantCells;
use crate::auth::records::words::vendor_row::VendorRow;
use crate::auth::records::{RevokedToken, Tenant};
use crate::base::clock::Time;
use crate::base::name::Name;
use crate::base::secret::Digest;
use crate::store::db::{BATCH, Database, Mode, Sql};
use crate::store::rows::{Cells, Effect, Rules, Slice};
use crate::store::transaction::{self, AuditEntry, Record, Transaction, Writer};
use crate::store::words::{self, load_rows};

/// Part of each checksum. Raise it when a cell comes to be read in another way, and every row is read afresh.
const READING: &str = "1";

#[derive(Clone, Copy, Default)]
pub struct Options {
    pub dry_run: bool,
    /// Also makes the removals that would be withheld, or have been.
    pub force: bool,
    /// Also looks for what is valid, but may not be meant. That costs more than a round.
    pub with_remarks: bool,
}

pub struct Mirror {
    config: Arc<MirrorConfig>,
    database: Arc<Database>,
    source: Option<Source>,
    memory: Option<Memory>,
}

/// What the store held after the last round. It is good for as long as nobody else has written the vendor's rows.
struct Memory {
    edition: String,
    /// One for each query.
    known: Vec<Known>,
    bad_rows: BadRows,
}

struct Round<'a> {
    config: &'a MirrorConfig,
    database: &'a Database,
    options: Options,
    now: Time,
    memory: &'a mut Memory,
    staged: Staged,
    difference: Difference,
    /// For remarks.
    missing_tenants: BTreeSet<Name>,
    new_tenants: HashSet<Name>,
}

/// Runs a generic method with the type of one kind's cells.
macro_rules! for_kind {
    ($kind:expr, $self:ident.$method:ident($($argument:expr),*)) => {
        match $kind {
            Kind::Tenants => $self.$method::<TenantCells>($($argument),*),
            Kind::Keys => $self.$method::<KeyCells>($($argument),*),
            Kind::RevokedTokens => $self.$method::<Vec<RevokedToken>>($($argument),*),
        }
    };
}

impl Mirror {
    pub fn new(config: Arc<MirrorConfig>, database: Arc<Database>) -> Self {
        Self { config, database, source: None, memory: None }
    }

    pub fn round(&mut self, options: Options, now: Time) -> Result<Difference> {
        for _ in 0..5 {
            // A database's own errors may quote a cell.
            if let Some(difference) =
                self.attempt(options, now).map_err(|error| anyhow!(without_hashes(&format!("{error:#}"))))?
            {
                return Ok(difference);
            }
        }
        bail!("the store kept changing under the round")
    }

    /// `None` means that somebody else has written the vendor's rows meanwhile, so the round must start again.
    fn attempt(&mut self, options: Options, now: Time) -> Result<Option<Difference>> {
        let Self { config, database, .. } = self;
        let last = self.memory.take();
        let (mut memory, is_restored) = database.run_blocking(Mode::Snapshot, |sql| {
            Ok((Memory::refreshed(last, sql, config)?, words::is_restored(sql)?))
        })?;
        let mut round = Round {
            config,
            database,
            options,
            now,
            memory: &mut memory,
            staged: Staged::default(),
            difference: Difference::default(),
            missing_tenants: BTreeSet::new(),
            new_tenants: HashSet::new(),
        };
        let readings = match round.read_source(&mut self.source) {
            Ok(read) => read,
            Err(error) => {
                self.memory = Some(memory);
                return Err(error);
            }
        };
        round.decide_removals(&readings, is_restored)?;
        if !round.apply()? {
            return Ok(None);
        }
        let difference = round.finish(is_restored)?;
        self.memory = (!options.dry_run).then_some(memory);
        Ok(Some(difference))
    }
}

impl Memory {
    fn refreshed(last: Option<Self>, sql: &mut dyn Sql, config: &MirrorConfig) -> Result<Self> {
        let edition = words::edition(sql)?;
        if let Some(last) = last.filter(|last| last.edition == edition) {
            return Ok(last);
        }
        let known = config.queries.iter().map(|(kind, _)| Known::load(sql, *kind)).collect::<Result<_>>()?;
        Ok(Self { edition, known, bad_rows: bad_rows(sql, config)? })
    }
}

fn bad_rows(sql: &mut dyn Sql, config: &MirrorConfig) -> Result<BadRows> {
    let mut bad_rows = BadRows::default();
    config.queries.iter().try_for_each(|(kind, _)| bad_rows.add_those_on_record(sql, *kind))?;
    Ok(bad_rows)
}

impl Round<'_> {
    /// Stages the rows that the store lacks. Returns how many rows each query gave, and what may have hidden others.
    fn read_source(&mut self, kept: &mut Option<Source>) -> Result<Vec<(u64, Option<RowSecurity>)>> {
        let zone = self.config.time_zone.clone().unwrap_or(TimeZone::UTC);
        let mut source = Source::begin(&self.config.source, &zone, kept.take())?;
        let mut readings = Vec::new();
        for (at, (kind, query)) in self.config.queries.iter().enumerate() {
            let count = self
                .read_query(&mut source, at, &zone)
                .with_context(|| format!("query `{}` failed", kind.name()))?;
            let misses_rows = self.memory.known[at].missing(false).next().is_some();
            let may_be_misled = misses_rows || !self.staged.is_empty() || count == 0;
            readings.push((count, if may_be_misled { source.check_what_was_read(query)? } else { None }));
            source.end_query()?;
        }
        source.end()?;
        *kept = Some(source);
        Ok(readings)
    }

    fn read_query(&mut self, source: &mut Source, at: usize, zone: &TimeZone) -> Result<u64> {
        let (kind, query) = &self.config.queries[at];
        let names = source.columns(query)?;
        let columns = &Columns::check(*kind, &names)?;
        let salt =
            Digest::number(&[READING, kind.name(), &names.join(","), zone.iana_name().unwrap_or_default()]);
        let known = &mut self.memory.known[at];
        known.begin_round();
        let mut seeks_local_times = self.options.with_remarks && self.config.time_zone.is_none();
        let mut number = 0;
        source.each(query, &mut |cells| {
            number += 1;
            let row = Row { columns, cells, zone, checksum: checksum(salt, cells), number, problem: None };
            if seeks_local_times && row.has_a_time_without_a_zone() {
                seeks_local_times = false;
                self.difference.remarks.push(format!(
                    "query `{}` has times with no zone, which are read as UTC; if they are local times, set `time_zone` under [mirror]",
                    kind.name()
                ));
            }
            let (staged, now) = (&mut self.staged, self.now);
            match kind {
                _ if known.see(row.checksum) => Ok(()),
                Kind::Tenants => stage(staged, *kind, Action::Arrive, &row.tenant(), now),
                Kind::Keys => stage(staged, *kind, Action::Arrive, &row.key(), now),
                Kind::RevokedTokens => stage(staged, *kind, Action::Arrive, &row.revoked_token(), now),
            }
        })?;
        Ok(number)
    }

    fn decide_removals(&mut self, readings: &[(u64, Option<RowSecurity>)], is_restored: bool) -> Result<()> {
        for (at, (kind, _)) in self.config.queries.iter().enumerate() {
            for_kind!(kind, self.stage_missing(at))?;
        }
        self.staged.pair_rows()?;
        for ((kind, _), (known, (rows_now, row_security))) in
            self.config.queries.iter().zip(self.memory.known.iter().zip(readings))
        {
            let (missing, alive) = self.staged.count(*kind, Action::NewlyMissing)?;
            let removals = Removals {
                alive,
                rows_before: known.present(),
                rows_now: *rows_now,
                row_security: row_security.as_ref(),
                is_restored,
            };
            match removals.judge(self.config.max_removed) {
                _ if self.options.force => {
                    self.staged.decide(*kind, Action::StillMissing, Action::Leave)?;
                    self.staged.decide(*kind, Action::NewlyMissing, Action::Leave)?;
                }
                Verdict::Apply => self.staged.decide(*kind, Action::NewlyMissing, Action::Leave)?,
                Verdict::TooMany => self.staged.decide(*kind, Action::NewlyMissing, Action::Withhold)?,
                // They stay as they are, and so count again as soon as the table can be seen.
                Verdict::Hidden(why) => {
                    self.difference.withheld += missing;
                    self.difference.withheld_because = Some(why);
                }
            }
        }
        Ok(())
    }

    fn stage_missing<C: Cells>(&mut self, at: usize) -> Result<()> {
        let (kind, known) = (self.config.queries[at].0, &self.memory.known[at]);
        // A row that was withheld may have come back with other cells.
        let may_leave =
            self.options.force || known.withheld() > 0 && self.staged.count(kind, Action::Arrive)?.0 > 0;
        let newly = known.missing(false).map(|checksum| (checksum, Action::NewlyMissing));
        let still =
            known.missing(true).take_while(|_| may_leave).map(|checksum| (checksum, Action::StillMissing));
        let mut all =
            newly.chain(still).chain(known.returned().map(|checksum| (checksum, Action::Return))).peekable();
        while all.peek().is_some() {
            let actions: HashMap<_, _> = all.by_ref().take(16 * BATCH).collect();
            let checksums = actions.keys().map(|checksum| (*checksum).into()).collect();
            for row in self
                .database
                .run_blocking(Mode::Statement, |sql| load_rows::<C::Record, C>(sql, "checksum", checksums))?
            {
                stage(&mut self.staged, kind, actions[&row.checksum], &row, self.now)?;
            }
        }
        Ok(())
    }

    /// Returns false if somebody else has written the vendor's rows meanwhile.
    fn apply(&mut self) -> Result<bool> {
        if self.options.with_remarks && self.options.dry_run {
            self.missing_tenants = self.database.run_blocking(Mode::Statement, missing_tenants)?;
        }
        let staged = std::mem::take(&mut self.staged);
        // A key's tenant comes before it and goes after it, and no revocation waits for a great many keys.
        for (kind, part) in [
            (Kind::Tenants, Part::AllButRemovals),
            (Kind::RevokedTokens, Part::All),
            (Kind::Keys, Part::All),
            (Kind::Tenants, Part::Removals),
        ] {
            if !for_kind!(kind, self.apply_kind(&staged, kind, part))? {
                return Ok(false);
            }
        }
        if staged.is_empty() {
            return Ok(true);
        }
        for ((kind, _), known) in self.config.queries.iter().zip(&mut self.memory.known) {
            let [arrived, left, withheld, returned] =
                [Action::Arrive, Action::Leave, Action::Withhold, Action::Return]
                    .map(|action| staged.checksums(*kind, action));
            known.update(arrived?, &left?, withheld?, &returned?);
        }
        if !self.options.dry_run {
            self.memory.bad_rows =
                self.database.run_blocking(Mode::Snapshot, |sql| bad_rows(sql, self.config))?;
        }
        Ok(true)
    }

    fn apply_kind<C: Cells>(&mut self, staged: &Staged, kind: Kind, part: Part) -> Result<bool> {
        staged.each_slice(kind, part, |slice: Slice<C>, more_follow| {
            let effect = match self.options.dry_run {
                true => Some(self.foresee(kind, slice)?),
                false => self.commit(kind, slice, more_follow)?,
            };
            Ok(effect.map(|effect| self.difference.count(kind, &effect)).is_some())
        })
    }

    fn commit<C: Cells>(&mut self, kind: Kind, slice: Slice<C>, more_follow: bool) -> Result<Option<Effect>> {
        let MirrorConfig { grace, keep_changes, .. } = *self.config;
        let (edition, writer) =
            (&mut self.memory.edition, Writer { actor: "mirror", now: self.now, keep_changes });
        self.database.run_blocking(Mode::Write, |sql| {
            if words::edition(sql)? != *edition {
                return Ok(None);
            }
            *edition = words::begin_edition(sql)?;
            words::set_changed_at(sql, C::Record::KIND, writer.now)?;
            if more_follow {
                Health::fall_behind(sql)?;
            }
            transaction::commit(sql, writer, |transaction| {
                let effect = C::apply(slice, transaction, Rules { grace, dry_run: false })?;
                let mut detail = Difference::default();
                detail.count(kind, &effect);
                let entry =
                    AuditEntry { action: "mirror.sync", tenant: None, target: None, detail: json!(detail) };
                Ok((Some(effect), transaction.has_written().then_some(entry)))
            })
        })
    }

    fn foresee<C: Cells>(&mut self, kind: Kind, slice: Slice<C>) -> Result<Effect> {
        self.database.run_blocking(Mode::Snapshot, |sql| {
            let mut transaction = Transaction::reading(sql, self.now);
            let effect =
                C::apply(slice, &mut transaction, Rules { grace: self.config.grace, dry_run: true })?;
            self.memory.bad_rows.foresee(kind, &effect);
            if kind == Kind::Tenants {
                self.new_tenants.extend(effect.tenants.iter().cloned());
            } else {
                let mut named: BTreeSet<_> =
                    effect.tenants.iter().filter(|id| !self.new_tenants.contains(*id)).cloned().collect();
                for tenant in transaction.find::<Tenant>(&named)? {
                    named.remove(&tenant.id);
                }
                self.missing_tenants
                    .extend(named.into_iter().take(100_usize.saturating_sub(self.missing_tenants.len())));
            }
            Ok(effect)
        })
    }

    fn finish(mut self, is_restored: bool) -> Result<Difference> {
        if is_restored && !self.options.dry_run {
            self.database.run_blocking(Mode::Write, |sql| words::set_restored(sql, false))?;
        }
        if self.options.with_remarks {
            let remarks = self.database.run_blocking(Mode::Snapshot, |sql| {
                let mut missing =
                    if self.options.dry_run { self.missing_tenants } else { missing_tenants(sql)? };
                missing.retain(|id| !self.new_tenants.contains(id));
                remarks_on_missing_tenants(sql, &missing)
            });
            self.difference.remarks.extend(remarks?);
        }
        let BadRows { count, first_few } = self.memory.bad_rows.clone();
        let withheld = self.difference.withheld + self.memory.known.iter().map(Known::withheld).sum::<u64>();
        Ok(Difference { withheld, bad_rows: count, problems: first_few, ..self.difference })
    }
}

fn stage<C: Cells>(
    staged: &mut Staged,
    kind: Kind,
    action: Action,
    row: &VendorRow<C>,
    now: Time,
) -> Result<()> {
    staged.add(kind, action, row, row.cells.hash(), row.cells.is_alive(now))
}

/// A customer may choose a cell, such as a key's name, so no weaker hash would do.
fn checksum(salt: u64, cells: &source::Cells<'_>) -> i64 {
    let mut hash = Sha256::new_with_prefix(salt.to_le_bytes());
    for cell in cells {
        hash.update(cell.as_ref().map_or(u32::MAX, |cell| cell.len() as u32).to_le_bytes());
        hash.update(cell.as_deref().unwrap_or_default());
    }
    Digest(hash.finalize().into()).short().cast_signed()
}
