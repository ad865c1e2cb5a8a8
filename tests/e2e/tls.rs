//! Certificates and key exchange, on both sides.

use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{default_provider, kx_group};
use rustls::{ClientConfig, ClientConnection, HandshakeKind, NamedGroup};

use crate::support::*;

fn is_served(gateway: &Gateway, tls: ClientConfig) -> bool {
    Client::open(gateway.port, 1, Some(tls))
        .unwrap()
        .try_ask(request(INGEST, &[KEY], ""))
        .is_ok_and(|answer| answer.status == 207)
}

#[test]
fn the_old_pair_serves_until_the_new_pair_matches() {
    let (gateway, next) = (Site::new("").start(), Ca::new("next"));
    let leaf = next.leaf();
    std::fs::write(gateway.path("server.pem"), leaf.cert).unwrap();
    gateway.process.wait_for("is not the key of");
    assert!(is_served(&gateway, Ca::usual().client(None)));
    std::fs::write(gateway.path("server.key"), leaf.key).unwrap();
    eventually("the new pair serves", || is_served(&gateway, next.client(None)));
    assert!(!is_served(&gateway, Ca::usual().client(None)));
}

#[test]
fn clients_are_served_with_or_without_sni_on_the_cheapest_group_and_cipher_they_have() {
    let gateway = Site::new("").start();
    let cases = [
        ("127.0.0.1", vec![kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1], NamedGroup::X25519),
        ("localhost", vec![kx_group::SECP256R1, kx_group::SECP384R1], NamedGroup::secp256r1),
        ("127.0.0.1", vec![kx_group::SECP384R1], NamedGroup::secp384r1),
    ];
    for (name, kx_groups, expected) in cases {
        let config =
            Ca::client_for(&Ca::usual().pem(), None, CryptoProvider { kx_groups, ..default_provider() });
        let mut session = ClientConnection::new(config.into(), name.try_into().unwrap()).unwrap();
        session.complete_io(&mut Client::plain(gateway.port).tcp).unwrap();
        assert_eq!(session.negotiated_key_exchange_group().unwrap().name(), expected);
        let suite = session.negotiated_cipher_suite().unwrap().suite();
        assert_eq!(suite, rustls::CipherSuite::TLS13_AES_128_GCM_SHA256);
        assert_eq!(session.handshake_kind(), Some(HandshakeKind::Full), "no extra round trip");
    }
}

#[test]
fn a_client_ca_keeps_out_clients_without_its_certificate() {
    let (site, agents) = (Site::new(""), Ca::new("agents"));
    site.write("agents.pem", agents.pem());
    site.set("/listeners/0", json!({ "client_ca_file": "agents.pem" }));
    let gateway = site.start();
    let served = [Some(agents.leaf()), Some(Ca::usual().leaf()), None]
        .map(|leaf| is_served(&gateway, Ca::usual().client(leaf.as_ref())));
    assert_eq!((served, gateway.cloud.count()), ([true, false, false], 1));
}

#[test]
fn the_cloud_is_believed_only_under_ca_file_or_the_systems_roots() {
    let (gateway, corporate) = (Site::new("").start(), Ca::new("corporate"));
    gateway.cloud.up_with(&corporate.leaf());
    gateway.refuses(request(INGEST, &[KEY], ""), "502 upstream_unreachable");
    gateway.process.wait_for("UnknownIssuer");
    gateway.write("system-roots.pem", corporate.pem());
    gateway.ok("reload");
    assert_eq!(gateway.post(KEY), "207");
    gateway.configure("upstreams.cloud.system_roots = false");
    gateway.ok("reload");
    assert_eq!(gateway.post(KEY), "502 upstream_unreachable");
    gateway.write("ca.pem", corporate.pem());
    eventually("the new ca_file is picked up", || gateway.post(KEY) == "207");
}
