//! Certificates as OpenSSL's usual recipes make them, and handshakes that fail.

use std::process::Command;

use crate::support::*;

/// `self` is marked as a CA and has only a Common Name. `v1` has no extensions, and is signed by `own-ca`.
fn make_certificates(folder: &Folder) {
    folder.shell(
        "new='-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'
        openssl req -x509 $new -keyout self.key -out self.pem -subj /CN=localhost
        openssl req -x509 $new -keyout own-ca.key -out own-ca.pem -subj /CN=plant
        openssl req $new -keyout v1.key -out v1.csr -subj /CN=localhost
        openssl x509 -req -in v1.csr -CA own-ca.pem -CAkey own-ca.key -out v1.pem",
    );
}

fn curl(gateway: &Gateway, flags: &str) -> String {
    let url = format!("https://localhost:{}/open/x", gateway.port);
    gateway.shell(&format!("curl -s --noproxy '*' -o /dev/null -w '%{{http_code}}' {flags} {url} || true"))
}

#[test]
#[ignore = "needs OpenSSL"]
fn a_clouds_certificate_is_explained_and_the_command_given_makes_it_trusted() {
    let recipes = [("self", "marked as a CA", "-tls1_3"), ("v1", "version 1", "-tls1_2")];
    for (name, cause, version) in recipes {
        let site = Site::new("");
        let port = free_port();
        make_certificates(&site);
        let flags =
            format!("s_server -www {version} -accept 127.0.0.1:{port} -cert {name}.pem -key {name}.key");
        let cloud = Process::spawn(Command::new("openssl").current_dir(site.path("")).args(flags.split(' ')));
        cloud.wait_for("ACCEPT");
        site.configure(&format!(
            "upstreams.cloud = {{ url = 'https://localhost:{port}', ca_file = 'own-ca.pem' }}"
        ));
        let gateway = site.start();
        assert_eq!(gateway.ask("GET /open/x", &[]).status, 502);

        let advice = gateway.process.wait_for(cause);
        let command = advice.split('`').find(|part| part.contains("s_client")).unwrap();
        gateway
            .shell(&command.replace("HOST:PORT", &format!("127.0.0.1:{port}")).replace("FILE", "own-ca.pem"));
        eventually("it is trusted", || gateway.ask("GET /open/x", &[]).status == 200);
    }
}

#[test]
#[ignore = "needs OpenSSL"]
fn a_devices_certificate_is_explained_and_each_cure_works() {
    let site = Site::new("");
    make_certificates(&site);
    site.write("devices.pem", site.read("own-ca.pem"));
    site.set("/listeners/0", json!({ "client_ca_file": "devices.pem" }));
    let gateway = site.start();
    let post =
        |cert: &str, key: &str| curl(&gateway, &format!("--cacert ca.pem --cert {cert}.pem --key {key}.key"));
    assert_eq!([post("v1", "v1"), post("self", "self")], ["000"; 2]);

    let advice = gateway.process.wait_for("X.509 version 1");
    let command = advice.split('`').find(|part| part.contains("openssl")).unwrap();
    gateway.shell(&command.replace("device.csr", "v1.csr").replace(" ca.", " own-ca."));
    assert_eq!(post("device", "v1"), "207");

    gateway.shell("cat v1.pem self.pem >> devices.pem");
    eventually("both are trusted as they are", || [post("v1", "v1"), post("self", "self")] == ["207"; 2]);
    assert_eq!(curl(&gateway, "--cacert ca.pem --cert v1.pem --key v1.key --tls-max 1.2"), "207");
}

#[test]
#[ignore = "needs OpenSSL"]
fn the_boxs_own_certificate_is_for_the_client_to_judge() {
    for (name, ca) in [("self", "self"), ("v1", "own-ca")] {
        let site = Site::new("");
        make_certificates(&site);
        site.set(
            "/listeners/0",
            json!({ "cert_file": format!("{name}.pem"), "key_file": format!("{name}.key") }),
        );
        assert_eq!(curl(&site.start(), &format!("--cacert {ca}.pem")), "207");
    }
}

#[test]
fn a_certificate_that_is_named_exactly_vouches_for_no_other_and_still_expires() {
    let site = Site::new("");
    let ca = Ca::new("unknown");
    let named = ca.leaf();
    let expired = ca.leaf_with(|params| params.not_after = rcgen::date_time_ymd(2001, 1, 1));
    site.write("ca.pem", format!("{}{}", named.cert, expired.cert));
    let gateway = site.start();
    for (leaf, status) in [(named, 207), (ca.leaf(), 502), (expired, 502)] {
        gateway.cloud.up_with(&leaf);
        assert_eq!(gateway.ask("GET /open/x", &[]).status, status);
    }
}

#[test]
fn failed_handshakes_are_counted_and_logged_by_cause_and_address() {
    let gateway = Site::new("").start();
    let _ = Client::open(gateway.port, 2, None).unwrap().try_ask(request(INGEST, &[KEY], ""));
    let distrusting = Some(Ca::new("other").client(None));
    let _ = Client::open(gateway.port, 3, distrusting).unwrap().try_ask(request(INGEST, &[KEY], ""));

    assert_holds(&gateway.process.wait_for("does not speak TLS"), &["127.0.0.2", "https://"]);
    assert_holds(&gateway.process.wait_for("does not trust"), &["127.0.0.3", "ca.pem"]);
    let counts = ["not_tls", "certificate_not_trusted"]
        .map(|cause| format!("tollgate_failed_handshakes_total{{cause=\"{cause}\"}} 1"));
    assert_holds(&gateway.admin("/metrics").text(), &[&counts[0], &counts[1]]);
    assert_holds(&gateway.run("status").stdout, &["127.0.0.2", "127.0.0.3"]);
}

#[test]
fn a_reload_that_demands_client_certificates_closes_connections_without_one() {
    let gateway = Site::new("").start();
    let mut client = gateway.connect();
    assert_eq!(client.ask(request(INGEST, &[KEY], "")).status, 207);
    gateway.set("/listeners/0", json!({ "client_ca_file": "ca.pem" }));
    gateway.ok("reload");
    assert!(client.is_closed());
}
