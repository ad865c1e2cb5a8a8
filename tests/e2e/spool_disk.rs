//! The spool on a disk that is slow, failing, full or damaged.

use std::fs;
use std::time::Duration;

use crate::support::*;

/// A stopped gateway with these bodies in its spool, and the cloud down.
fn with_backlog(bodies: impl IntoIterator<Item = Vec<u8>>) -> Site {
    let site = Site::new("").spooling();
    site.cloud.down();
    let gateway = site.start();
    let mut client = gateway.connect();
    bodies.into_iter().for_each(|body| assert_eq!(client.ask(request(INGEST, &[KEY], body)).status, 202));
    gateway.stop()
}

fn numbered(count: usize) -> impl Iterator<Item = Vec<u8>> {
    (0..count).map(|n| format!("{n:3000}").into())
}

/// Each fills a pack by itself.
fn large(count: usize) -> impl Iterator<Item = Vec<u8>> {
    (0..count).map(|n| noise(300_000 + n))
}

#[test]
fn the_sync_comes_before_the_acknowledgement_and_a_failed_one_is_never_acknowledged() {
    let site = with_backlog([]);
    let mut command = site.command("run");
    command.env("LD_PRELOAD", site.preload("bad_disk", include_str!("support/bad_disk.c")));
    let gateway = site.start_with(command);
    let mut client = gateway.connect();
    assert_eq!(client.ask(request(INGEST, &[KEY], "first")).status, 202);

    gateway.write("hold", "");
    client.send(request(INGEST, &[KEY], "held"));
    eventually("the sync has begun", || gateway.path("held").exists());
    assert_eq!(gateway.post("X-API-Key: wrong"), "401 invalid_key", "a hung disk holds up nothing else");
    client.tcp.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
    assert!(client.try_answer().is_err(), "it was acknowledged before its sync returned");
    fs::remove_file(gateway.path("hold")).unwrap();
    client.tcp.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(client.answer().status, 202);

    gateway.write("fail", "");
    (0..3).for_each(|_| drop(gateway.refuses(request(INGEST, &[KEY], "unsynced"), "503 spool_full")));
    fs::remove_file(gateway.path("fail")).unwrap();
    gateway.queues(&[KEY], "last");
    gateway.cloud.up();
    gateway.wait_until_drained();
    assert!(["first", "held", "last"].iter().all(|body| gateway.cloud.bodies().contains(&body.to_string())));
}

#[test]
fn a_write_that_a_power_cut_tore_costs_nothing_that_was_acknowledged() {
    let gateway = with_backlog([]).start();
    numbered(20).for_each(|body| drop(gateway.queues(&[KEY], body)));
    let site = gateway.kill();
    let log = fs::read(site.path("state/spool.db-wal")).unwrap();
    site.write("state/spool.db-wal", [&log[..], &log[32..2000], &noise(9000)].concat());
    site.cloud.up();
    let gateway = site.start();
    gateway.wait_until_drained();
    assert_eq!(gateway.cloud.count(), 20);
}

/// A `state_dir` of 12 MiB, in a mount namespace that lasts as long as this does.
struct SmallDisk(Process);

impl SmallDisk {
    fn new(site: &Site) -> Self {
        fs::create_dir(site.path("state")).unwrap();
        let mut holder = std::process::Command::new("unshare");
        holder.current_dir(site.path("")).args([
            "-rm",
            "sh",
            "-c",
            "mount -t tmpfs -o size=12m small state && echo mounted && exec sleep 300",
        ]);
        let holder = Process::spawn(&mut holder);
        holder.wait_for("mounted");
        Self(holder)
    }

    fn path(&self, name: &str) -> String {
        format!("/proc/{}/cwd/state/{name}", self.0.id())
    }

    fn command(&self, site: &Site, words: &str) -> std::process::Command {
        site.wrapped(
            &["nsenter", "-U", "-m", "-w", "--preserve-credentials", "-t", &self.0.id().to_string()],
            words,
        )
    }

    fn start(&self, site: Site) -> Gateway {
        let command = self.command(&site, "run");
        site.start_with(command)
    }

    fn fill(&self) {
        assert!(fs::write(self.path("someone-elses"), vec![1; 16 << 20]).is_err());
    }
}

#[test]
#[ignore = "needs a mount namespace"]
fn drop_oldest_goes_on_when_the_disk_fills_first_and_a_command_can_free_a_full_disk() {
    let site = Site::new("");
    site.set("/routes/0", json!({ "spool": { "when_full": "drop_oldest" } }));
    site.cloud.down();
    let disk = SmallDisk::new(&site);
    let gateway = disk.start(site);
    (0..200).for_each(|n| drop(gateway.queues(&[KEY], noise(100_000 + n))));
    let site = gateway.kill();
    disk.fill();
    assert!(Process::spawn(&mut disk.command(&site, "spool drop --all --yes")).wait().success());
}

#[test]
#[ignore = "needs a mount namespace"]
fn a_really_full_disk_refuses_new_requests_and_still_drains() {
    let site = Site::new("").spooling();
    site.cloud.down();
    let disk = SmallDisk::new(&site);
    let gateway = disk.start(site);
    let mut client = gateway.connect();
    let queued = (0..2000)
        .take_while(|n| client.ask(request(INGEST, &[KEY], noise(20_000 + n))).status == 202)
        .count();
    assert!((200..600).contains(&queued), "{queued}");
    gateway.refuses(request(INGEST, &[KEY], noise(30_000)), "503 spool_full");

    disk.fill();
    let gateway = disk.start(gateway.kill());
    gateway.cloud.up();
    eventually("the backlog has drained", || gateway.cloud.count() >= queued);
    eventually("its space is free again", || {
        fs::metadata(disk.path("spool.db")).is_ok_and(|file| file.len() < 200_000)
    });
    assert_eq!(gateway.cloud.count(), queued);
    gateway.cloud.down();
    gateway.comes_to(KEY, "202");
}

#[test]
fn a_backlog_far_larger_than_the_memory_budget_replays_and_its_space_is_handed_back() {
    let site = with_backlog((0..300).map(|n| noise(100_000 + n)));
    site.configure("input.body_memory = '256KiB'");
    site.cloud.up();
    let gateway = site.start();
    gateway.wait_until_drained();
    assert!(
        gateway.cloud.count() == 300
            && gateway.cloud.seen().iter().all(|seen| seen.body == noise(seen.body.len()))
    );
    let size = |name| fs::metadata(gateway.path(name)).map_or(0, |file| file.len());
    eventually("the files have shrunk", || size("state/spool.db") + size("state/spool.db-wal") < 200_000);
}

#[test]
fn one_damaged_pack_costs_only_itself() {
    let site = with_backlog(large(5));
    let damage = "UPDATE bodies SET sealed = zeroblob(99) WHERE pack = 2; UPDATE rosters SET sealed = '?' WHERE pack = 3";
    rusqlite::Connection::open(site.path("state/spool.db")).unwrap().execute_batch(damage).unwrap();
    site.cloud.up();
    let gateway = site.start();
    assert_eq!((gateway.wait_until_settled().len(), gateway.cloud.count()), (2, 3));
    assert_eq!(gateway.ok("spool list").matches("damaged on disk").count(), 2);
    gateway.ok("spool drop --dead --yes");
    gateway.wait_until_drained();
}

#[test]
fn a_damaged_record_of_the_journal_costs_only_itself() {
    let gateway = with_backlog([]).start();
    gateway.queues_numbered(10);
    let site = gateway.kill();
    let database = rusqlite::Connection::open(site.path("state/spool.db")).unwrap();
    let mut records: Vec<u8> =
        database.query_row("SELECT records FROM journal", [], |row| row.get(0)).unwrap();
    records[20] ^= 1;
    database.execute("UPDATE journal SET records = ?1", [records]).unwrap();
    drop(database);
    let gateway = site.start();
    gateway.process.wait_for("the spool is damaged");
    assert_eq!(gateway.spooled().len(), 9);
}

#[test]
fn a_damaged_database_is_kept_aside_and_what_can_be_read_is_saved() {
    for spares_most in [true, false] {
        let site = with_backlog(large(30));
        let first_leaf =
            "SELECT pageno FROM dbstat WHERE name = 'packs' AND pagetype = 'leaf' LIMIT 1 OFFSET 1";
        let page: u32 = rusqlite::Connection::open(site.path("state/spool.db"))
            .unwrap()
            .query_row(first_leaf, [], |row| row.get(0))
            .unwrap();
        let (mut bytes, at) =
            (fs::read(site.path("state/spool.db")).unwrap(), if spares_most { page as usize - 1 } else { 0 });
        let page_size = usize::from(u16::from_be_bytes([bytes[16], bytes[17]]));
        bytes[at * page_size..][..page_size].fill(7);
        site.write("state/spool.db", &bytes);
        let gateway = site.start();
        gateway.process.wait_for("the spool is damaged");
        assert_eq!(fs::read(gateway.path("state/spool.db.damaged-1")).unwrap(), bytes);
        gateway.queues(&[KEY], "new");
        assert!(if spares_most { 20..31 } else { 1..2 }.contains(&gateway.spooled().len()));
    }
}

#[test]
fn a_database_that_lost_its_end_gives_up_the_rest() {
    let site = with_backlog(large(10));
    let bytes = fs::read(site.path("state/spool.db")).unwrap();
    site.write("state/spool.db", &bytes[..bytes.len() - 4096]);
    let gateway = site.start();
    gateway.process.wait_for("the spool is damaged");
    assert!(gateway.spooled().len() >= 7);
}

#[test]
fn a_lost_key_sets_the_spool_aside_until_the_key_is_back() {
    let site = with_backlog(numbered(3));
    let key = site.read("state/spool.key");
    fs::remove_file(site.path("state/spool.key")).unwrap();
    site.fails("spool list", 1);
    let gateway = site.start();
    gateway.process.wait_for("sealed with another key");
    gateway.queues(&[KEY], "meanwhile");
    gateway.cloud.up();
    gateway.wait_until_drained();

    let site = gateway.stop();
    site.write("credential", key);
    site.configure("spool.key_file = '$CREDENTIALS_DIRECTORY/credential'");
    let mut command = site.command("run");
    command.env("CREDENTIALS_DIRECTORY", site.path(""));
    let gateway = site.start_with(command);
    gateway.wait_until_drained();
    assert_eq!((gateway.cloud.count(), gateway.path("state/spool.db.other-key-1").exists()), (4, false));
}

#[test]
fn a_newer_spool_is_refused_and_left_untouched() {
    let site = with_backlog(numbered(1));
    rusqlite::Connection::open(site.path("state/spool.db"))
        .unwrap()
        .pragma_update(None, "user_version", 3)
        .unwrap();
    let before = fs::read(site.path("state/spool.db")).unwrap();
    ["run", "spool list"].iter().for_each(|command| assert_holds(&site.fails(command, 1), &["version 3"]));
    assert_eq!(fs::read(site.path("state/spool.db")).unwrap(), before);
}
