//! One round: read the vendor's database, compare, and commit what differs. All of this blocks.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};

use super::cells::without_hashes;
use super::config::MirrorConfig;
use super::plan::{Difference, Plan, Rules};
use super::row::Columns;
use super::source::Source;
use crate::base::clock::Time;
use crate::store::db::{Database, Mode};
use crate::store::transaction::Revision;

#[derive(Clone, Copy, Default)]
pub struct Options {
    pub dry_run: bool,
    /// Also makes the removals that would be withheld, or have been.
    pub force: bool,
}

pub struct Mirror {
    config: Arc<MirrorConfig>,
    database: Arc<Database>,
    source: Option<Source>,
    hasher: RandomState,
    /// While the source has this checksum and the store is at this revision, nothing differs.
    settled: Option<(u64, Revision, Difference)>,
}

impl Mirror {
    pub fn new(config: Arc<MirrorConfig>, database: Arc<Database>) -> Self {
        Self { config, database, source: None, hasher: RandomState::new(), settled: None }
    }

    pub fn round(&mut self, options: Options) -> Result<Difference> {
        for _ in 0..5 {
            // A database's own errors may quote a cell.
            if let Some(difference) =
                self.attempt(options).map_err(|error| anyhow!(without_hashes(&format!("{error:#}"))))?
            {
                return Ok(difference);
            }
        }
        bail!("the store kept changing under the round")
    }

    /// `None` means that the store changed meanwhile, so the round must start again.
    fn attempt(&mut self, options: Options) -> Result<Option<Difference>> {
        let base = self.database.run_blocking(Mode::Statement, Revision::head)?;
        let mut source = Source::begin(&self.config.source, self.source.take())?;
        if let Some((checksum, revision, difference)) = &self.settled
            && *revision == base
            && *checksum == self.read(&mut source, None)?
        {
            source.end()?;
            self.source = Some(source);
            return Ok(Some(difference.clone()));
        }

        let MirrorConfig { max_removed, grace, keep_changes, .. } = *self.config;
        let mut plan = Plan::new(Rules { max_removed, force: options.force, grace, now: Time::system() })?;
        let checksum = self.read(&mut source, Some(&mut plan))?;
        source.end()?;
        self.source = Some(source);
        self.database.run_blocking(Mode::Snapshot, |sql| plan.read_store(sql))?;
        plan.decide()?;
        if options.dry_run {
            return Ok(Some(plan.difference));
        }

        let mut revision = base;
        if plan.has_writes()? {
            let is_done = self.database.run_blocking(Mode::Write, |sql| {
                let is_alone = Revision::head(sql)? == revision;
                let is_done = plan.commit(sql, &revision, keep_changes)?;
                if is_alone {
                    revision = Revision::head(sql)?;
                }
                Ok(is_done)
            })?;
            if !is_done {
                return Ok(None);
            }
        }
        let Difference { withheld, bad_rows, problems, .. } = plan.difference.clone();
        self.settled =
            Some((checksum, revision, Difference { withheld, bad_rows, problems, ..Difference::default() }));
        Ok(Some(plan.difference))
    }

    /// Returns a checksum that does not depend on the order of the rows.
    fn read(&self, source: &mut Source, mut plan: Option<&mut Plan>) -> Result<u64> {
        let mut checksum = 0u64;
        for (kind, query) in &self.config.queries {
            let mut read = || {
                let names = source.columns(query)?;
                let columns = Columns::check(*kind, &names)?;
                checksum = checksum.wrapping_add(self.hasher.hash_one((kind, names)));
                if let Some(plan) = &mut plan {
                    plan.begin(*kind, &columns);
                }
                let mut number = 0;
                source.each(query, &mut |cells| {
                    number += 1;
                    checksum = checksum.wrapping_add(self.hasher.hash_one((kind, cells)));
                    plan.as_mut().map_or(Ok(()), |plan| plan.add_row(*kind, number, &columns, cells))
                })
            };
            read().with_context(|| format!("query `{}` failed", kind.name()))?;
        }
        Ok(checksum)
    }
}
