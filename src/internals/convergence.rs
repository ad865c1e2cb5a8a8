//! Whatever mix of changes, pages, lost answers, restarts and restores there is, a gateway ends
//! up equal to the store. This runs the store's real SQL against the gateway's real assembly.

use proptest::prelude::*;
use rusqlite::Connection;
use serde_json::json;

use crate::auth::records::{Key, RevokedToken, Tenant};
use crate::base::clock::Time;
use crate::base::secret::Digest;
use crate::gateway::replica::assembler::{PageAssembler, Update};
use crate::gateway::replica::change::Change;
use crate::gateway::replica::page;
use crate::gateway::replica::tables::Tables;
use crate::store::db::Sql;
use crate::store::feed::{Cursor, read_page};
use crate::store::transaction::{self, AuditEntry, Transaction};

#[derive(Clone, Debug)]
enum Event {
    /// Some keys from `first` on get a new hash, or the same again.
    Keys {
        first: u8,
        count: u8,
        secret: u8,
        revoked: bool,
    },
    Tenant {
        id: u8,
        paid: bool,
    },
    Token(u8),
    Poll {
        page_size: i64,
    },
    LostAnswer,
    Restart,
    Backup,
    Restore,
}

fn event() -> impl Strategy<Value = Event> {
    prop_oneof![
        5 => (0..12u8, 1..5u8, 0..2u8, any::<bool>()).prop_map(|(first, count, secret, revoked)| Event::Keys { first, count, secret, revoked }),
        2 => (0..3u8, any::<bool>()).prop_map(|(id, paid)| Event::Tenant { id, paid }),
        1 => (0..8u8).prop_map(Event::Token),
        8 => (1..5i64).prop_map(|page_size| Event::Poll { page_size }),
        3 => prop::sample::select(vec![Event::LostAnswer, Event::Restart, Event::Backup, Event::Restore]),
    ]
}

/// The gateway is enrolled for the tenants t0 and t1, and not for t2.
struct World {
    database: Connection,
    assembler: PageAssembler,
    tables: Tables,
}

impl World {
    fn new() -> Self {
        let mut world = Self {
            database: Connection::open_in_memory().unwrap(),
            assembler: PageAssembler::default(),
            tables: Tables::default(),
        };
        world.sql(|sql| transaction::prepare(sql).unwrap());
        let enrol = format!(
            "INSERT INTO gateways VALUES ('g', 'g', '[]', '{}', 0, NULL, NULL, NULL, NULL); INSERT INTO enrolments VALUES ('g', 't0'), ('g', 't1')",
            Digest::of("token")
        );
        world.database.execute_batch(&enrol).unwrap();
        world.back_up();
        world
    }

    fn sql<T>(&mut self, work: impl FnOnce(&mut dyn Sql) -> T) -> T {
        let mut sqlite = self.database.transaction().unwrap();
        let outcome = work(&mut sqlite);
        sqlite.commit().unwrap();
        outcome
    }

    fn put<R: transaction::Record>(&mut self, records: serde_json::Value) {
        let records: Vec<R> = serde_json::from_value(records).unwrap();
        let entry = AuditEntry { action: "test", tenant: None, target: None, detail: json!({}) };
        let write = |transaction: &mut Transaction<'_>| Ok((transaction.put(&records)?, Some(entry)));
        self.sql(|sql| transaction::commit(sql, "test", 12, write).unwrap());
    }

    fn back_up(&self) {
        self.for_each_table("DROP TABLE IF EXISTS old_@; CREATE TABLE old_@ AS SELECT * FROM @");
    }

    fn for_each_table(&self, statements: &str) {
        ["commits", "records", "audit"]
            .iter()
            .for_each(|table| self.database.execute_batch(&statements.replace('@', table)).unwrap());
    }

    fn poll(&mut self, page_size: i64) {
        let cursor = self.assembler.next_cursor().and_then(Cursor::parse);
        let (_, served) =
            self.sql(|sql| read_page(sql, &Digest::of("token"), cursor, page_size).unwrap().unwrap());
        let page = page::parse(served.render(Some(Time::PLAUSIBLE), None).as_bytes()).unwrap();
        match self.assembler.take(page, &self.tables, 1000).unwrap() {
            Update::Partial => return,
            Update::Unchanged => {}
            Update::Changes(changes) => self.tables.apply(changes),
            Update::Everything(tables) => self.tables = *tables,
        }
        let rows = self.sql(|sql| sql.query("SELECT record FROM records WHERE tenant <> 't2'", &[]).unwrap());
        let mut stored: Vec<_> = rows.iter().map(|row| row.text(0).unwrap().to_owned()).collect();
        let text = |change| match change {
            Change::Tenant(tenant) => serde_json::to_string(&tenant).unwrap(),
            Change::Key(key) => serde_json::to_string(&key).unwrap(),
            Change::RevokedToken(token) => serde_json::to_string(&token).unwrap(),
            other => panic!("{other:?}"),
        };
        let mut held: Vec<_> = self.tables.contents().map(text).collect();
        stored.sort();
        held.sort();
        assert_eq!(held, stored, "after a last page, the gateway must equal the store");
    }

    fn play(&mut self, event: Event) {
        match event {
            Event::Keys { first, count, secret, revoked } => {
                let key = |n| json!({ "id": format!("k{n}"), "sha256": Digest::of([n, secret]), "tenant": format!("t{}", n % 3), "revoked": revoked });
                self.put::<Key>((first..first + count).map(key).collect());
            }
            Event::Tenant { id, paid } => self.put::<Tenant>(
                json!([{ "id": format!("t{id}"), "status": if paid { "active" } else { "canceled" } }]),
            ),
            Event::Token(n) => self.put::<RevokedToken>(
                json!([{ "jti": format!("j{n}"), "tenant": (n < 3).then(|| format!("t{n}")) }]),
            ),
            Event::Poll { page_size } => self.poll(page_size),
            Event::LostAnswer => self.assembler.interrupted(),
            Event::Restart => self.assembler = PageAssembler::from_cursor(self.assembler.cursor.clone()),
            Event::Backup => self.back_up(),
            Event::Restore => self.for_each_table("DELETE FROM @; INSERT INTO @ SELECT * FROM old_@"),
        }
    }
}

proptest! {
    #![proptest_config(crate::seeded(200))]
    #[test]
    fn a_gateway_ends_up_equal_to_the_store(events in prop::collection::vec(event(), 0..80)) {
        let mut world = World::new();
        events.into_iter().for_each(|event| world.play(event));
        world.poll(1000);
        prop_assert!(!world.assembler.is_partial());
    }
}
