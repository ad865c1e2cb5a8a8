//! Whatever happens to the vendor's rows, the store ends equal to them.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use proptest::prelude::*;

use super::config::{MirrorConfig, Percent, SourceLocation};
use super::kind::Kind;
use super::{Mirror, Options};
use crate::auth::records::Key;
use crate::base::secret::Digest;
use crate::store::db::{self, Database, Mode};
use crate::store::transaction::{self, Revision};

#[derive(Clone, Debug)]
enum Event {
    /// Few secrets and many ids, so that hashes collide and move.
    Put {
        id: u8,
        secret: u8,
        tenant: u8,
        revoked: &'static str,
    },
    Delete(u8),
    Fill,
    Empty,
    Round,
    Restart,
}

fn event() -> impl Strategy<Value = Event> {
    let revoked = prop::sample::select(vec!["0", "0", "0", "1", "junk"]);
    prop_oneof![
        8 => (0..8u8, 0..10u8, 0..2u8, revoked).prop_map(|(id, secret, tenant, revoked)| Event::Put { id, secret, tenant, revoked }),
        3 => (0..8u8).prop_map(Event::Delete),
        5 => Just(Event::Round),
        2 => prop::sample::select(vec![Event::Fill, Event::Empty, Event::Restart]),
    ]
}

fn play(events: Vec<Event>) {
    let folder = tempfile::tempdir().unwrap();
    let source = rusqlite::Connection::open(folder.path().join("source")).unwrap();
    source
        .execute_batch("PRAGMA synchronous = OFF; CREATE TABLE keys (id PRIMARY KEY, hash, tenant, revoked)")
        .unwrap();
    let put = |id: u8, secret: u8, tenant: u8, revoked: &str| {
        let row = rusqlite::params![id, Digest::of([secret]).to_string(), tenant, revoked];
        source.execute("REPLACE INTO keys VALUES (?1, ?2, ?3, ?4)", row).unwrap();
    };
    let config = Arc::new(MirrorConfig {
        source: SourceLocation::Sqlite(folder.path().join("source")),
        interval: Duration::ZERO,
        channel: None,
        queries: vec![(Kind::Keys, "SELECT * FROM keys".into())],
        max_removed: Percent(25.0),
        grace: Duration::ZERO,
        keep_changes: 1000,
    });
    let database = Database::new(db::Location::Sqlite(folder.path().join("store")));
    database.run_blocking(Mode::Write, transaction::prepare).unwrap();
    let mut mirror = Mirror::new(config.clone(), database.clone());
    for event in events {
        match event {
            Event::Put { id, secret, tenant, revoked } => put(id, secret, tenant, revoked),
            Event::Delete(id) => drop(source.execute("DELETE FROM keys WHERE id = ?1", [id]).unwrap()),
            Event::Fill => (20..40).for_each(|id| put(id, id, 0, "0")),
            Event::Empty => drop(source.execute("DELETE FROM keys", []).unwrap()),
            Event::Round => drop(mirror.round(Options::default()).unwrap()),
            Event::Restart => mirror = Mirror::new(config.clone(), database.clone()),
        }
    }
    let new = || Mirror::new(config.clone(), database.clone());
    mirror.round(Options::default()).unwrap();
    new().round(Options { force: true, dry_run: false }).unwrap();

    let expected = |query: &str| -> BTreeSet<String> {
        source.prepare(query).unwrap().query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
    };
    let rows = database.run_blocking(Mode::Statement, |sql| {
        sql.query("SELECT record FROM records WHERE kind = 'keys'", &[])
    });
    let keys: Vec<Key> = rows.unwrap().iter().map(|row| row.json(0).unwrap()).collect();
    let working = keys.iter().filter(|key| !key.revoked && !key.unreadable);
    assert_eq!(
        working.map(|key| format!("{} {} {}", key.id, key.sha256, key.tenant)).collect::<BTreeSet<_>>(),
        expected(
            "SELECT id || ' ' || hash || ' ' || tenant FROM keys GROUP BY hash HAVING count(*) = 1 AND revoked = '0'"
        )
    );
    let in_doubt: BTreeSet<_> =
        keys.iter().filter(|key| key.unreadable).map(|key| key.sha256.to_string()).collect();
    assert!(in_doubt.is_superset(&expected(
        "SELECT hash FROM keys GROUP BY hash HAVING count(*) > 1 OR revoked = 'junk'"
    )));

    let head = || database.run_blocking(Mode::Statement, Revision::head).unwrap();
    let before = head();
    new().round(Options::default()).unwrap();
    assert_eq!(head(), before, "a round with no change wrote something");
}

proptest! {
    #![proptest_config(crate::seeded(100))]
    #[test]
    fn the_store_ends_equal_to_the_source(events in prop::collection::vec(event(), 0..50)) {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let _entered = runtime.enter();
        play(events);
    }
}
