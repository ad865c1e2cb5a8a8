//! A real nginx between the gateway and the cloud.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use crate::support::*;

fn behind_nginx(site: &Site) -> Edge {
    let edge = Edge::before(&site.cloud);
    site.set("/upstreams/cloud", json!({ "url": edge.url() }));
    edge
}

#[test]
#[ignore = "needs nginx"]
fn bursts_of_chunked_posts_pass_a_low_stream_limit_and_goaways_once_each() {
    let site = Site::new("");
    let _edge = behind_nginx(&site);
    let gateway = site.start();
    let mut clients: Vec<_> = (0..60).map(|_| gateway.connect()).collect();
    for round in 0..10 {
        for client in &mut clients {
            client.send(chunked(
                INGEST,
                &[KEY, "X-Want-Delay: 50"],
                noise(if round == 5 { 100_000 } else { 100 }),
            ));
        }
        for client in &mut clients {
            assert_eq!(client.answer().verdict(), "207");
        }
    }
    assert_eq!(gateway.cloud.count(), 600);
}

#[test]
#[ignore = "needs nginx"]
fn a_backlog_outlasts_each_mood_unaided_and_is_stored_once() {
    for mood in Edge::MOODS {
        let site = Site::new("");
        let edge = behind_nginx(&site);
        let gateway = site.start_cut_off();
        let bodies = gateway.queues_numbered(100);
        edge.in_mood(mood, || {
            gateway.cloud.up();
            std::thread::sleep(Duration::from_secs(4));
        });
        gateway.wait_until_drained();
        assert_eq!(gateway.cloud.stored(), bodies, "{mood}");
    }
}

/// `TOLLGATE_SEED` gives another mix.
#[test]
#[ignore = "needs nginx"]
fn through_a_seeded_mix_of_moods_on_a_thin_link_each_acknowledged_reading_is_stored() {
    let mut chance =
        fastrand::Rng::with_seed(std::env::var("TOLLGATE_SEED").map_or(1, |seed| seed.parse().unwrap()));
    let site = Site::new("").spooling();
    let edge = Edge::before(&site.cloud);
    site.set("/upstreams/cloud", json!({ "url": thin_link(edge.port, 250_000) }));
    let gateway = site.start();
    assert_eq!(gateway.post(KEY), "207");
    let done = AtomicBool::new(false);
    let agent = |key: &str| {
        let mut client = gateway.connect();
        let bodies = (0..2000).take_while(|_| !done.load(SeqCst)).map(|n| padded(format!("{key} {n}"), 2000));
        let acknowledged = bodies.filter(|body| {
            std::thread::sleep(Duration::from_millis(30));
            client.ask(request(INGEST, &[key], body)).status < 300
        });
        acknowledged.collect::<Vec<_>>()
    };
    let mut acknowledged = std::thread::scope(|scope| {
        let agents = [KEY, OTHER_KEY].map(|key| scope.spawn(move || agent(key)));
        let mut moods = [Edge::MOODS; 2].concat();
        chance.shuffle(&mut moods);
        for mood in moods {
            edge.in_mood(mood, || std::thread::sleep(Duration::from_millis(chance.u64(300..2000))));
            std::thread::sleep(Duration::from_millis(chance.choice([0, 0, 700]).unwrap()));
        }
        done.store(true, SeqCst);
        agents.map(|agent| agent.join().unwrap()).concat()
    });
    // A request can be the lone victim of a mood's last moment, or meet a second mood on its last try.
    assert!(gateway.wait_until_settled().len() * 10 < acknowledged.len());
    gateway.run("spool retry --dead");
    gateway.wait_until_drained();
    acknowledged.push("{}".into());
    acknowledged.sort();
    let mut stored = gateway.cloud.stored();
    let with_repeats = stored.len();
    stored.dedup();
    assert!(stored == acknowledged, "{} stored of {}", stored.len(), acknowledged.len());
    // A hang-up can take a neighbour's answer with it, and nobody can tell whether that was stored.
    assert!(with_repeats <= stored.len() + 20, "{with_repeats} stored of {}", stored.len());
}
