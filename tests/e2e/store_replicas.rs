//! Several store replicas on one PostgreSQL.

use std::collections::BTreeMap;
use std::io::copy;
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use crate::support::*;

/// A load balancer that takes the ports in turn, and skips one that is down.
fn balance(ports: [u16; 2]) -> String {
    let turn = AtomicUsize::new(0);
    let url = scripted(move |client| {
        let first = turn.fetch_add(1, SeqCst);
        let Some(mut server) =
            (0..2).find_map(|next| TcpStream::connect(("127.0.0.1", ports[(first + next) % 2])).ok())
        else {
            return;
        };
        let (mut from, mut to) = (server.try_clone().unwrap(), client.0.get_ref().try_clone().unwrap());
        std::thread::spawn(move || (copy(&mut from, &mut to), to.shutdown(Shutdown::Both)));
        let _ = (copy(&mut client.0, &mut server), server.shutdown(Shutdown::Both));
    });
    url.replace("http:", "https:")
}

#[test]
#[ignore = "needs PostgreSQL"]
fn gateways_end_up_equal_to_the_store_through_a_killed_replica_and_a_database_crash() {
    let mut cluster = Postgres::start();
    let [mut doomed, survivor] =
        [(); 2].map(|()| Store::start(&format!("database = '{}'\npage_size = 7", cluster.url())));
    let ports = [doomed.port, survivor.port];
    let front = balance(ports);
    let gateways = [(); 3].map(|()| survivor.site(&["acme"]).following(&front).start());

    let (written, done) = (AtomicUsize::new(0), AtomicBool::new(false));
    let write = |writer: u64| {
        let mut chance = fastrand::Rng::with_seed(writer);
        for n in (0..20_000).take_while(|_| !done.load(SeqCst)) {
            let id = format!("w{writer}-{n}");
            let (line, body) = match chance.u8(..3) {
                0 => (
                    format!("DELETE /settings/api-keys/w{}-{}", chance.u64(..4), chance.u32(..=n)),
                    Value::Null,
                ),
                _ => (
                    "POST /settings/api-keys".into(),
                    json!({ "id": id, "tenant_id": "acme", "sha256": sha256(&id) }),
                ),
            };
            match Store::try_call(ports[chance.usize(..2)], OPERATOR, &line, body) {
                Ok(answer) if answer.status < 300 => drop(written.fetch_add(1, SeqCst)),
                _ => std::thread::sleep(std::time::Duration::from_millis(10)),
            }
        }
    };
    let after_more_writes = || {
        let goal = written.load(SeqCst) + 80;
        eventually("more has been written", || written.load(SeqCst) >= goal);
    };
    std::thread::scope(|scope| {
        (0..4).for_each(|writer| drop(scope.spawn(move || write(writer))));
        after_more_writes();
        doomed.process.kill();
        after_more_writes();
        cluster.crash();
        cluster.up();
        after_more_writes();
        done.store(true, SeqCst);
    });

    let listed = survivor.json(&format!("keys list {}", survivor.flags()));
    let verdict = |key: &Value| {
        (
            key["id"].as_str().unwrap().to_owned(),
            if key["revoked"] == true { "401 revoked_key" } else { "207" },
        )
    };
    let expected: BTreeMap<_, _> = listed.as_array().unwrap().iter().map(verdict).collect();
    let last = survivor.key("last", "acme");
    for gateway in &gateways {
        gateway.comes_to(&last, "207");
        let mut client = gateway.connect();
        for (id, verdict) in &expected {
            assert_eq!(
                client.ask(request(INGEST, &[&format!("X-API-Key: {id}")], "")).verdict(),
                *verdict,
                "{id}"
            );
        }
    }
    let created =
        survivor.items("/audit?limit=1000").iter().filter(|entry| entry["action"] == "key.create").count();
    assert_eq!(created, expected.len() + 1, "each change commits with its audit entry");
}
