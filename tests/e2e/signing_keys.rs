//! Key sets that are fetched from an issuer.

use std::time::Duration;

use crate::support::*;

fn publish(issuer: &Cloud, signers: &[&Signer]) {
    let set = jwks(signers);
    issuer.answer_with(move |_| reply(200, set.clone()));
}

/// A gateway that has fetched the signer's key once.
fn start(issuer: &Cloud, signer: &Signer, extra: &str) -> Gateway {
    publish(issuer, &[signer]);
    let site = Site::new(&format!(
        "lockout.failures = 1000\nissuers.sso = {{ jwks_url = '{}/keys', ca_file = 'ca.pem' }}",
        issuer.url()
    ));
    site.set("/routes/0", json!({ "tokens": {} }));
    site.configure(extra);
    let gateway = site.start();
    assert_eq!((gateway.post(&signer.header(json!({}))), issuer.count() > 0), ("207".into(), true));
    gateway
}

#[test]
fn a_new_kid_costs_one_fetch_and_no_request() {
    let (issuer, signers) = (Cloud::start(), ["a", "b", "c"].map(|kid| Signer::new("ES256", kid)));
    let gateway = start(&issuer, &signers[0], "");
    let cached = signers[0].header(json!({}));
    assert_eq!(gateway.post(&cached), "207");
    for (fetches, signer) in (2..).zip(&signers[1..]) {
        publish(&issuer, &[signer]);
        assert_eq!((gateway.post(&signer.header(json!({}))), issuer.count()), ("207".into(), fetches));
    }
    assert_eq!(gateway.post(&cached), "401 invalid_token", "its key was withdrawn");
}

#[test]
fn five_hundred_unknown_kids_share_one_fetch() {
    let (issuer, signer) = (Cloud::start(), Signer::new("EdDSA", "a"));
    let gateway = start(&issuer, &signer, "");
    let with_kid = |n| {
        request(INGEST, &[&bearer(&signer.sign(json!({ "kid": format!("k{n}") }), &claims(json!({}))))], "")
    };
    let mut clients: Vec<_> = (0..50).map(|_| gateway.connect()).collect();
    clients.iter_mut().enumerate().for_each(|(n, client)| {
        client.try_send((0..10).flat_map(|m| with_kid(10 * n + m)).collect::<Vec<_>>()).unwrap()
    });
    assert!(clients.iter_mut().all(|client| (0..10).all(|_| matches!(client.answer().status, 401 | 503))));
    assert_eq!(issuer.count(), 2);
}

#[test]
fn the_last_good_set_serves_through_outages_and_restarts_until_it_is_too_old() {
    let (issuer, signer, unknown) = (Cloud::start(), Signer::new("ES256", "a"), Signer::new("ES256", "b"));
    let gateway = start(&issuer, &signer, "issuers.sso.refresh = '200ms'");
    issuer.answer_with(|_| reply(200, "<html>Please log in</html>"));
    gateway.process.wait_for("it is not JSON");
    issuer.answer_with(|_| {
        let mut silence = reply(200, "");
        silence.extensions_mut().insert(Duration::from_secs(60));
        silence
    });
    gateway.process.wait_for("no answer within");
    assert_eq!(gateway.post(&signer.header(json!({}))), "207");

    issuer.down();
    let gateway = gateway.kill().start_shifted(25 * 86_400);
    let never_seen = signer.header(json!({ "exp": epoch() + 99 * 86_400 }));
    assert_eq!(gateway.post(&never_seen), "207");
    gateway.refuses(request(INGEST, &[&unknown.header(json!({}))], ""), "503 auth_unavailable");
    gateway.shift_clock(31 * 86_400);
    assert_eq!([gateway.post(&never_seen), gateway.post(KEY)], ["503 auth_unavailable", "207"]);
}

#[test]
fn the_background_refresh_withdraws_a_key() {
    let (issuer, signer) = (Cloud::start(), Signer::new("ES256", "a"));
    let (gateway, token) =
        (start(&issuer, &signer, "issuers.sso.refresh = '200ms'"), signer.header(json!({})));
    assert_eq!(gateway.post(&token), "207");
    publish(&issuer, &[&Signer::new("ES256", "b")]);
    gateway.comes_to(&token, "401 invalid_token");
}

#[test]
fn a_set_may_fill_a_mebibyte_and_no_more() {
    let (issuer, signers) = (Cloud::start(), ["a", "b", "c"].map(|kid| Signer::new("ES256", kid)));
    let gateway = start(&issuer, &signers[0], "");
    for (signer, size, verdict) in [(1, 1 << 20, "207"), (2, (1 << 20) + 1, "503 auth_unavailable")] {
        let set = padded(jwks(&[&signers[signer]]), size);
        issuer.answer_with(move |_| reply(200, set.clone()));
        assert_eq!(gateway.post(&signers[signer].header(json!({}))), verdict);
    }
    gateway.process.wait_for("larger than");
    assert_eq!(gateway.post(&signers[1].header(json!({}))), "207");
}

#[test]
fn a_new_key_under_the_old_kid_works_at_once_and_forgeries_cost_one_fetch() {
    let issuer = Cloud::start();
    let [old, new, forger] = [(); 3].map(|()| Signer::new("ES256", "a"));
    let gateway = start(&issuer, &old, "");
    publish(&issuer, &[&new]);
    assert_eq!(gateway.post(&new.header(json!({}))), "207");
    assert!((0..20).all(|_| gateway.post(&forger.header(json!({}))) == "401 invalid_token"));
    assert_eq!(issuer.count(), 2);
}

#[test]
fn a_fetch_follows_redirects_within_its_origin_and_no_further() {
    let [issuer, elsewhere] = [(); 2].map(|()| Cloud::start());
    let signers = ["a", "b", "c"].map(|kid| Signer::new("ES256", kid));
    let gateway = start(&issuer, &signers[0], "");
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut packed, jwks(&[&signers[1]]).as_bytes()).unwrap();
    let packed = packed.finish().unwrap();
    issuer.answer_with(move |seen| match &*seen.target {
        "/keys" => reply_with(301, "Location: /keys/", ""),
        _ => reply_with(200, "Content-Encoding: gzip", packed.clone()),
    });
    assert_eq!(gateway.post(&signers[1].header(json!({}))), "207");

    publish(&elsewhere, &[&signers[2]]);
    let away = format!("Location: {}", elsewhere.url());
    issuer.answer_with(move |_| reply_with(302, &away, ""));
    assert_eq!(gateway.post(&signers[2].header(json!({}))), "503 auth_unavailable");
    gateway.process.wait_for("redirects to another origin");
    assert_eq!(elsewhere.count(), 0);
}

#[test]
fn a_key_may_be_published_as_a_certificate_alone() {
    let issuer = Cloud::start();
    let gateway = start(&issuer, &Signer::new("ES256", "a"), "");
    let signer = Signer::new("RS256", "b");
    let set = json!({ "keys": [signer.jwk_as_certificate()] }).to_string();
    issuer.answer_with(move |_| reply(200, set.clone()));
    assert_eq!(gateway.post(&signer.header(json!({}))), "207");
}
