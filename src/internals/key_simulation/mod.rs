//! A vendor, a store and boxes in one process and in virtual time, held against a model of the laws.
//!
//! `KEY_SEEDS=0..100000` runs other seeds than the quick set. A seed that fails prints its steps.

mod commands;
mod firewall;
mod model;
mod site;
mod vendor;
mod vendor_steps;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use fastrand::Rng;
use tempfile::TempDir;

use self::firewall::Cloud;
use self::model::{Ask, Hashing, Model, Own, Secret, Subscription, TENANTS, Tenant, Verdict};
use self::site::{Firmware, Gateway, Taken, verdict_of};
use self::vendor::Vendor;
use crate::auth::identity::credential::Credential;
use crate::auth::records::digest::day_of;
use crate::base::clock::{Moment, Time};
use crate::base::refusal::Refusal;
use crate::store::db::{Database, Location, Mode};
use crate::store::feed::{Cursor, MirrorState, read_page};
use crate::store::mirror::config::{MirrorConfig, Percent, SourceLocation};
use crate::store::mirror::{Health, Mirror};
use crate::store::upgrade;

const QUICK_SEEDS: std::ops::Range<u64> = 0..150;
const FAILED_ONCE: &[u64] = &[
    220, 324, 548, 552, 605, 612, 807, 1037, 1394, 2285, 2773, 3202, 3484, 3500, 4402, 4893, 6685, 10_648,
    13_938, 23_333, 24_406, 26_525,
];

const START: Time = Time::from_secs(1_800_000_000);
const HOUR: Duration = Duration::from_secs(3600);
const STEPS: usize = 50;
const TOKENS: usize = 4;
/// The secrets that vendors and operators pick from. The first few come under any hash, and the rest move between tenants.
const SECRETS: usize = 6;
const WITH_ANY_HASH: usize = 3;

#[test]
fn every_box_keeps_the_laws_of_keys() -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    let _entered = runtime.enter();
    let firmware = Firmware::new()?;
    let mut checked = Checked::default();
    for seed in crate::seeds("KEY_SEEDS", QUICK_SEEDS, FAILED_ONCE)? {
        let mut world = World::new(seed, &firmware, &mut checked)?;
        world.run().with_context(|| format!("seed {seed}, after:\n{}", world.steps.join("\n")))?;
    }
    println!("{checked:?}");
    ensure!(checked.exactly > 3 * checked.loosely && checked.admitted * 20 > checked.exactly, "{checked:?}");
    Ok(())
}

/// How many verdicts were compared with the model's, which shows that it has something to say.
#[derive(Debug, Default)]
struct Checked {
    exactly: u64,
    loosely: u64,
    admitted: u64,
}

struct World<'a> {
    rng: Rng,
    now: Moment,
    firmware: &'a Firmware,
    checked: &'a mut Checked,
    steps: Vec<String>,
    secrets: Vec<String>,
    model: Model,
    /// The hashes under which the store has met each secret.
    hashes: BTreeSet<(Secret, Hashing)>,
    /// Secrets whose row's id has passed to another secret. The store forgets that hash, and any word about it.
    replaced: BTreeSet<Secret>,
    /// Each id that a row has had, with the row's secret.
    row_ids: BTreeSet<(String, Secret)>,
    vendor: Vendor,
    cell_style: u64,
    cloud: Cloud,
    database: Arc<Database>,
    mirror_config: Arc<MirrorConfig>,
    mirror: Mirror,
    keep_changes: i64,
    backup: Option<Own>,
    gateways: Vec<Gateway>,
    folder: TempDir,
}

impl<'a> World<'a> {
    fn new(seed: u64, firmware: &'a Firmware, checked: &'a mut Checked) -> Result<Self> {
        let mut rng = Rng::with_seed(seed);
        // In memory, where a sync costs nothing.
        let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir())?;
        let vendor = Vendor::new(&folder.path().join("vendor.db"), rng.bool())?;
        let database = Database::new(Location::Sqlite(folder.path().join("store.db")));
        database.run_blocking(Mode::Write, upgrade::prepare)?;
        let keep_changes = pick(&mut rng, &[3, 1000, 1000]);
        let mirror_config = Arc::new(MirrorConfig {
            source: SourceLocation::Sqlite(folder.path().join("vendor.db")),
            interval: Duration::from_secs(2),
            channel: None,
            time_zone: None,
            queries: vendor.queries(),
            max_removed: Percent(25.0),
            grace: HOUR,
            keep_changes,
        });
        let model = Model {
            own: Own::default(),
            rows: Vec::new(),
            subscriptions: [Subscription::Active; 3],
            blocklist: BTreeSet::new(),
            had_a_row: BTreeSet::new(),
            is_mirror_in_doubt: true,
            may_be_stricter: BTreeSet::new(),
        };
        Ok(Self {
            now: Moment { time: START, uptime: Duration::ZERO },
            firmware,
            checked,
            steps: Vec::new(),
            secrets: (0..SECRETS).map(|number| format!("{number}|secret-{number}")).collect(),
            model,
            hashes: BTreeSet::new(),
            replaced: BTreeSet::new(),
            row_ids: BTreeSet::new(),
            vendor,
            cell_style: rng.u32(..).into(),
            cloud: Cloud::new(&mut rng),
            mirror: Mirror::new(mirror_config.clone(), database.clone()),
            database,
            mirror_config,
            keep_changes,
            backup: None,
            gateways: Vec::new(),
            folder,
            rng,
        })
    }

    fn run(&mut self) -> Result<()> {
        self.stock_vendor();
        self.round()?;
        for _ in 0..2 {
            self.enrol()?;
        }
        for _ in 0..STEPS {
            self.step()?;
        }
        self.round()?;
        for at in 0..self.gateways.len() {
            self.catch_up(at)?;
            ensure!(!self.gateways[at].is_in_doubt, "box {at} does not come to rest");
            self.restart(at)?;
        }
        Ok(())
    }

    fn step(&mut self) -> Result<()> {
        let at = self.rng.usize(..self.gateways.len());
        match self.rng.u32(..100) {
            0..22 => self.edit_at_vendor(),
            22..37 => self.round()?,
            37..39 => self.failed_round()?,
            39..41 => self.round_on_an_empty_table()?,
            41..66 => self.command()?,
            66..68 => self.back_up()?,
            68..70 => self.restore()?,
            70..72 => self.change_tenants(at)?,
            72..75 => self.wait()?,
            75..84 => self.catch_up(at)?,
            84..91 => self.poll(at)?,
            91..93 => self.lose_page(at)?,
            93..96 => self.restart(at)?,
            96..97 => self.alter_copy(at)?,
            _ => (0..4).try_for_each(|_| self.cloud.ask(&mut self.rng))?,
        }
        Ok(())
    }

    fn note(&mut self, step: String) {
        self.steps.push(step);
    }

    fn wait(&mut self) -> Result<()> {
        self.note("an hour passes".into());
        self.now = Moment { time: self.now.time + HOUR, uptime: self.now.uptime + HOUR };
        self.model.is_mirror_in_doubt = true;
        (0..self.gateways.len()).try_for_each(|at| self.check(at))
    }

    fn lose_page(&mut self, at: usize) -> Result<()> {
        self.note(format!("box {at} loses a page"));
        self.gateways[at].lose_page();
        self.check(at)
    }

    fn restart(&mut self, at: usize) -> Result<()> {
        self.note(format!("box {at} restarts"));
        self.gateways[at].restart()?;
        self.check(at)
    }

    fn alter_copy(&mut self, at: usize) -> Result<()> {
        let secret = self.rng.usize(..SECRETS);
        self.note(format!("box {at} has secret {secret} altered on disk"));
        self.gateways[at].alter_copy(&self.secrets[secret])?;
        self.check(at)
    }

    fn catch_up(&mut self, at: usize) -> Result<()> {
        for _ in 0..200 {
            self.poll(at)?;
            if !self.gateways[at].assembler.is_partial() && self.gateways[at].heard.is_some() {
                return Ok(());
            }
        }
        bail!("box {at} never catches up")
    }

    fn poll(&mut self, at: usize) -> Result<()> {
        let (now, size) = (self.now, pick(&mut self.rng, &[1, 3, 100]));
        self.note(format!("box {at} asks for {size} records"));
        let gateway = &mut self.gateways[at];
        let cursor = gateway.assembler.next_cursor().and_then(Cursor::parse);
        let wants_digest = gateway.replica.sync.load().self_check.wants_digest(now.uptime) || self.rng.bool();
        let (subscriber, body) = self.database.run_blocking(Mode::Snapshot, |sql| {
            let read = read_page(sql, &gateway.token, cursor, size, wants_digest.then(|| day_of(now.time)))?;
            let (subscriber, mut page) = read.context("the box is not enrolled")?;
            page.mirror = MirrorState::of(&Health::read(sql)?, true, now.time);
            Ok((subscriber, page.render(Some(now.time), None)))
        })?;
        match gateway.take(&body, now)? {
            Taken::Whole => {
                let served =
                    (0..TENANTS.len()).filter(|tenant| subscriber.tenants.contains(TENANTS[*tenant]));
                gateway.heard = Some((self.model.clone(), served.collect()));
                gateway.is_in_doubt = self.model.is_mirror_in_doubt;
            }
            Taken::Differs if gateway.heard.is_some() => {
                bail!("box {at} differs, though nobody altered its copy")
            }
            Taken::Differs | Taken::Part => gateway.is_in_doubt = true,
        }
        self.check(at)
    }

    /// A box judges by the model as of its last whole answer, and calls no key unknown while it is in doubt.
    fn check(&mut self, at: usize) -> Result<()> {
        let gateway = &self.gateways[at];
        for (secret, text) in self.secrets.iter().enumerate() {
            let ask = Ask { scope: pick(&mut self.rng, &[0, 0, 1, 2]), network: self.rng.usize(..2) };
            let judged =
                gateway.judge(self.firmware, &Credential::new(text.as_bytes(), false), ask, self.now)?;
            let is_unknown = judged == Err(Refusal::InvalidKey);
            ensure!(
                !gateway.is_in_doubt || !is_unknown,
                "box {at} is in doubt, and calls secret {secret} unknown"
            );
            let Some((model, served)) = &gateway.heard else { continue };
            if self.replaced.contains(&secret) && self.has_several_hashes(secret) {
                continue;
            }
            let (wanted, given) = (model.verdict(secret, ask, served, self.now.time), verdict_of(&judged));
            let is_loose = model.may_be_stricter.contains(&secret);
            let is_lawful = match (wanted, given) {
                // Within a tenant, a scope that the operator has granted follows the id too.
                (Verdict::Forbidden, Verdict::Admitted(_)) if is_loose && ask.scope == 2 => true,
                (_, Verdict::Admitted(_)) => wanted == given,
                (Verdict::Denied, Verdict::CannotTell) if gateway.is_in_doubt => true,
                (Verdict::Denied, Verdict::CannotTell) if model.is_anything_unreadable(secret) => true,
                _ => wanted == given || is_loose,
            };
            ensure!(
                is_lawful,
                "box {at} of {served:?} owes secret {secret} {wanted:?} for {ask:?}, and says {judged:?}"
            );
            *if is_loose { &mut self.checked.loosely } else { &mut self.checked.exactly } += 1;
            self.checked.admitted += u64::from(judged.is_ok());
        }
        let Some((model, _)) = &gateway.heard else { return Ok(()) };
        for (number, token) in self.firmware.tokens.iter().enumerate() {
            let ask = Ask { scope: 0, network: 0 };
            let judged =
                gateway.judge(self.firmware, &Credential::new(token.as_bytes(), true), ask, self.now)?;
            let wanted = if model.own.revoked_tokens.contains(&number) {
                Err(Refusal::RevokedToken)
            } else {
                Ok(None)
            };
            ensure!(judged == wanted, "box {at} owes token {number} {wanted:?}, and says {judged:?}");
        }
        Ok(())
    }

    fn has_several_hashes(&self, secret: Secret) -> bool {
        self.hashes.iter().filter(|(own, _)| *own == secret).count() > 1
    }

    /// The store cannot tell that two hashes are one secret, so such a secret stays with one tenant.
    fn tenant_for(&mut self, secret: Secret) -> Tenant {
        if secret < WITH_ANY_HASH { secret % 2 } else { self.rng.usize(..TENANTS.len()) }
    }

    fn some_end(&mut self) -> Option<Time> {
        pick(&mut self.rng, &[None, Some(1), Some(2), Some(99)]).map(|hours| self.now.time + HOUR * hours)
    }
}

fn pick<T: Clone>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())].clone()
}
