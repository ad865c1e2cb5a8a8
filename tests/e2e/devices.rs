//! Small TLS stacks, which dial an IP address and trust the CA that `init` makes.

use crate::support::*;

fn post_with_mbedtls(gateway: &Gateway) -> String {
    gateway.write("device.c", include_str!("support/mbedtls_device.c"));
    gateway.write("ca.inc", format!("{:?}", gateway.read("certs/ca.pem")));
    gateway.write("manual.inc", gateway.agent_example("A microcontroller"));
    let build = "cc -Wall -Wextra -Werror device.c -o device -lmbedtls -lmbedx509 -lmbedcrypto";
    gateway.shell(&format!("{build}; ./device {}", gateway.port))
}

#[test]
#[ignore = "needs mbedTLS"]
fn mbedtls_with_p256_alone_posts_by_ip_address() {
    for key_type in ["p256", "rsa"] {
        let gateway =
            Site::initialised(&format!("--preset generic --key-type {key_type}"), None).start_with_agent();
        assert_holds(&post_with_mbedtls(&gateway), &["HTTP/1.1 207"]);
        assert_eq!(gateway.cloud.bodies(), [r#"{"t":21}"#]);
    }
}

#[test]
#[ignore = "needs wolfSSL"]
fn wolfssl_posts_by_ip_address_and_reads_the_answer_over_tls_1_3() {
    let gateway = Site::initialised("--preset generic", None).start_with_agent();
    gateway.write("device.c", include_str!("support/wolfssl_device.c"));
    let key = format!("X-API-Key: {}", gateway.read("agent.key"));
    gateway.write("request", request("POST /readings", &[&key], "{}"));
    let build = "cc -Wall -Wextra -Werror device.c -o device -lwolfssl";
    let printed =
        gateway.shell(&format!("{build}; ./device certs/ca.pem {} \"$(cat request)\"", gateway.port));
    assert_holds(&printed, &["HTTP/1.1 207"]);
}

#[test]
#[ignore = "needs OpenSSL"]
fn no_tls_record_is_larger_than_the_listener_says() {
    let site = Site::new("");
    site.set("/listeners/0", json!({ "max_tls_record": "1KiB" }));
    site.cloud.answer_with(|_| reply(200, "x".repeat(6000)));
    let gateway = site.start();
    gateway.write("request", request("GET /open/settings", &["Connection: close"], ""));
    let client = "openssl s_client -tls1_2 -msg -ign_eof";
    let printed = gateway.shell(&format!("{client} -connect 127.0.0.1:{} < request", gateway.port));
    let sizes = printed.lines().filter_map(|line| line.trim().strip_prefix("17 03 03 "));
    let sizes: Vec<_> = sizes.map(|size| u32::from_str_radix(&size.replace(' ', ""), 16).unwrap()).collect();
    assert!(sizes.len() >= 6 && sizes.iter().all(|size| *size <= 1024 + 24), "{sizes:?}");
}

#[test]
#[ignore = "needs OpenSSL"]
fn a_site_can_drop_a_name_and_add_a_second_ca_with_another_key_type() {
    let site = Site::initialised("--host 10.0.0.7 --host old.test", None);
    let shown = |file: &str| site.shell(&format!("openssl x509 -noout -text -in {file}"));
    assert_holds(&shown("certs/ca.pem"), &["P-256"]);
    assert_holds(&shown("certs/server.pem"), &["P-256", "IP Address:10.0.0.7", "DNS:10.0.0.7", "old.test"]);

    site.ok("certs renew --remove-host old.test --remove-host 10.0.0.7 --host 10.0.0.8");
    assert!(["old.test", "10.0.0.7"].iter().all(|name| !shown("certs/server.pem").contains(name)));
    assert_holds(&site.fails("certs renew --remove-host old.test", 1), &["no certificate has the name"]);

    let advice = site.ok("certs new certs/rsa --key-type rsa");
    assert_holds(&shown("certs/rsa/server.pem"), &["rsaEncryption", "DNS:10.0.0.8"]);
    site.configure(advice.split("\n\n").find(|part| part.starts_with("[[listeners]]")).unwrap());
    site.ok("check");
    assert_holds(&site.ok("certs renew"), &["certs/server.pem", "certs/rsa/server.pem"]);
}
