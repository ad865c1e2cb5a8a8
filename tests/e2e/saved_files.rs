//! Files as people save them.

use std::process::Command;

use crate::support::*;

const SECRET: &str = "a-shared-secret-of-a-decent-length";

/// What Notepad's "Save as" and PowerShell's `>` make of a text.
fn saved(text: &str) -> [Vec<u8>; 5] {
    let windows = text.replace('\n', "\r\n");
    let marked = format!("\u{feff}{windows}\r\n");
    [
        windows.clone().into(),
        marked.clone().into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ]
}

#[test]
fn every_file_that_a_gateway_reads_means_the_same_after_notepad() {
    let (signer, shared) = (Signer::new("ES256", "k"), Signer::with_secret(SECRET, ""));
    let mut site = Site::new(&format!(
        "issuers.sso = {{ issuer = '{ISSUER}', jwks_file = 'jwks.json', tenants = '*' }}
         issuers.own = {{ issuer = 'own', secret_file = 'secret', tenants = '*' }}
         upstreams.cloud.credential_file = 'cloud.token'"
    ));
    site.set("/routes/0", json!({ "tokens": {} }));
    site.records(json!({ "keys": [key("Fräse", json!({ "sha256": sha256("mill-secret") }))] }));
    site.write("jwks.json", jwks(&[&signer]));
    site.write("secret", SECRET);
    site.write("cloud.token", "Bearer boxs-own");
    let files = [
        "tollgate.toml",
        "records.json",
        "ca.pem",
        "server.pem",
        "server.key",
        "jwks.json",
        "secret",
        "cloud.token",
    ]
    .map(|name| (name, saved(&site.read(name))));
    for way in 0..5 {
        files.iter().for_each(|(name, ways)| site.write(name, &ways[way]));
        let gateway = site.start();
        for credential in
            [&signer.header(json!({})), &shared.header(json!({ "iss": "own" })), "X-API-Key: mill-secret"]
        {
            assert_eq!(gateway.post(credential), "207", "way {way}");
        }
        let seen = gateway.cloud.last();
        assert_eq!(seen.header("x-tollgate-subject"), Some("Fr%C3%A4se"));
        assert_eq!(seen.header("authorization"), Some("Bearer boxs-own"));
        site = gateway.kill();
    }
}

#[test]
fn a_records_file_from_notepad_can_be_edited_and_a_code_page_is_named() {
    let site = Site::new("auth_store.file = 'records.toml'");
    let text = "# Halle Süd\n[[tenants]]\nid = \"acme\"\nstatus = \"active\"\n";
    for bytes in saved(text) {
        site.write("records.toml", bytes);
        site.ok("keys create --name press");
        assert_holds(&site.read("records.toml"), &["# Halle Süd", "press"]);
    }
    site.write("records.toml", text.chars().map(|letter| letter as u8).collect::<Vec<_>>());
    assert_holds(&site.fails("check", 2), &["records.toml", "line 1", "save the file as UTF-8"]);
}

#[test]
#[ignore = "needs openssl"]
fn pkcs1_pkcs8_and_sec1_keys_serve_with_a_chain() {
    let mut site = Site::new("");
    let openssl = |site: &Site, words: &str| {
        let done =
            Command::new("openssl").args(words.split(' ')).current_dir(site.path("")).output().unwrap();
        assert!(done.status.success(), "{words}: {done:?}");
    };
    let new_ca = "req -x509 -newkey ed25519 -nodes";
    openssl(&site, &format!("{new_ca} -subj /CN=root -keyout root.key -out root.pem"));
    openssl(
        &site,
        &format!("{new_ca} -subj /CN=mid -keyout mid.key -out mid.pem -CA root.pem -CAkey root.key"),
    );
    for (make, label) in [
        ("genrsa -traditional -out server.key 2048", "BEGIN RSA PRIVATE KEY"),
        ("genpkey -algorithm rsa -out server.key", "BEGIN PRIVATE KEY"),
        ("ecparam -genkey -name prime256v1 -out server.key", "BEGIN EC PRIVATE KEY"),
        ("ecparam -genkey -name secp384r1 -noout -out server.key", "BEGIN EC PRIVATE KEY"),
        ("genpkey -algorithm ed25519 -out server.key", "BEGIN PRIVATE KEY"),
    ] {
        openssl(&site, make);
        assert_holds(&site.read("server.key"), &[label]);
        let extensions = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
        openssl(
            &site,
            &format!(
                "req -x509 -key server.key -subj /CN=box -out leaf.pem -CA mid.pem -CAkey mid.key {extensions}"
            ),
        );
        site.write("server.pem", site.read("mid.pem") + &site.read("leaf.pem"));
        assert_holds(&site.fails("check", 2), &["is not the key of the first certificate"]);
        site.write("server.pem", site.read("leaf.pem") + &site.read("mid.pem"));
        let gateway = site.start();
        let tls =
            Ca::client_for(&gateway.read("root.pem"), None, rustls::crypto::aws_lc_rs::default_provider());
        assert_eq!(
            Client::open(gateway.port, 1, Some(tls)).unwrap().ask(request(INGEST, &[KEY], "")).status,
            207
        );
        site = gateway.kill();
    }
    openssl(&site, "genpkey -algorithm ed25519 -aes256 -pass pass:hush -out server.key");
    assert_holds(&site.fails("check", 2), &["has a passphrase"]);
}
