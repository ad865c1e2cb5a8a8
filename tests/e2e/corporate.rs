//! A real corporate proxy.

use crate::support::*;

#[test]
#[ignore = "needs tinyproxy"]
fn traffic_the_feed_and_jwks_all_go_through_a_proxy_with_a_password() {
    let (store, issuer, signer, port) =
        (Store::start(""), Cloud::start(), Signer::new("ES256", "k"), free_port());
    let (site, key, keys) = (store.site(&["acme"]), store.key("press", "acme"), jwks(&[&signer]));
    issuer.answer_with(move |_| reply(200, keys.clone()));
    site.write(
        "tinyproxy.conf",
        format!("Port {port}\nListen 127.0.0.1\nBasicAuth box hunter2\nLogLevel Info\nTimeout 60\n"),
    );
    let _proxy =
        Process::spawn(std::process::Command::new("tinyproxy").arg("-dc").arg(site.path("tinyproxy.conf")));
    eventually("the proxy listens", || Client::open(port, 1, None).is_ok());
    site.write("password", "wrong-password");
    site.set("/routes/0", json!({ "tokens": {} }));
    site.configure(&format!(
        "proxy = {{ url = 'http://127.0.0.1:{port}', username = 'box', password_file = 'password' }}
         issuers.sso = {{ jwks_url = '{}', ca_file = 'ca.pem' }}",
        issuer.url()
    ));

    // With the wrong password nothing gets out, so nothing goes around the proxy.
    let gateway = site.start();
    ["cannot sync", "cannot fetch signing keys"]
        .iter()
        .for_each(|complaint| drop(gateway.process.wait_for(complaint)));
    assert_eq!(
        [gateway.post(&key), gateway.ask("GET /open/x", &[]).verdict()],
        ["503 auth_unavailable", "502 upstream_unreachable"]
    );
    assert_holds(&gateway.fails("doctor", 1), &["fails is proxy"]);
    assert_eq!(issuer.count() + gateway.cloud.count(), 0);

    gateway.write("password", "hunter2");
    gateway.ok("reload");
    gateway.comes_to(&key, "207");
    gateway.comes_to(&signer.header(json!({})), "207");
    assert!(
        ["hunter2", "wrong-password"].iter().all(|password| !gateway.process.output().contains(password))
    );

    gateway.write("password", "wrong-password");
    gateway.configure("proxy.bypass = ['localhost']");
    gateway.ok("reload");
    assert_eq!(gateway.post(&key), "207");
}
