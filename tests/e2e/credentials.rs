//! Keys in each place that `[credentials]` can name.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::support::*;

const PLACES: &str = "credentials = { headers = ['X-Agent-Token'], schemes = ['Bearer', 'Token', 'Basic'], query = ['api_key'] }";

fn in_each_place(key: &str) -> [Vec<u8>; 5] {
    let basic = |login: String| format!("Authorization: Basic {}", STANDARD.encode(login));
    let with = |header: String| request(&format!("{INGEST}?db=a"), &[&header], "{}");
    [
        with(format!("x-agent-token: {key}")),
        with(format!("Authorization: token {key}")),
        with(basic(format!("sensor:{key}"))),
        with(basic(format!("{key}:"))),
        request(&format!("{INGEST}?api_key={key}&db=a"), &[], "{}"),
    ]
}

/// Whether `text` holds the key in any spelling of `in_each_place`.
fn shows(text: &str, key: &str) -> bool {
    let logins = [format!("sensor:{key}"), format!("{key}:")].map(|login| STANDARD.encode(login));
    text.contains(key) || logins.iter().any(|login| text.contains(login.trim_end_matches('=')))
}

#[test]
fn a_key_is_taken_only_from_the_places_that_the_config_names() {
    let gateway = Site::new("").start();
    for post in in_each_place("press-secret") {
        gateway.refuses(post, "401 missing_credential");
    }
    gateway.configure(PLACES);
    gateway.ok("reload");
    for post in in_each_place("press-secret") {
        assert_eq!(gateway.connect().ask(post).status, 207);
        assert!(shows(&format!("{:?}", gateway.cloud.last()), "press-secret"));
    }
    let refusal = gateway.refuses(request(INGEST, &[KEY], ""), "401 missing_credential");
    assert_holds(&refusal.text(), &["X-Agent-Token", "Authorization: Basic", "?api_key="]);
    let two = request(&format!("{INGEST}?api_key=lathe-secret"), &["X-Agent-Token: press-secret"], "");
    gateway.refuses(two, "400 ambiguous_credential");
}

#[test]
fn a_key_in_any_place_is_stripped_from_live_and_queued_requests() {
    let gateway = Site::new(&format!("{PLACES}\nupstreams.cloud.strip_credential = true")).start_cut_off();
    for status in [202, 207] {
        for post in in_each_place("press-secret") {
            assert_eq!(gateway.connect().ask(post).status, status);
        }
        if status == 202 {
            gateway.cloud.up();
            gateway.wait_until_drained();
        }
    }
    assert_eq!(gateway.cloud.count(), 10);
    for seen in gateway.cloud.seen() {
        assert!(
            !shows(&format!("{seen:?}"), "press-secret") && seen.target == "/api/v1/ingest?db=a",
            "{seen:?}"
        );
    }
}

#[test]
fn a_key_in_any_place_reaches_no_log_page_error_export_or_file_and_can_be_replaced() {
    let gateway = Site::new(&format!("{PLACES}\nlog.access = true")).start_cut_off();
    let mut shown = String::new();
    for post in in_each_place("press-secret").into_iter().chain(in_each_place("wrong-secret")) {
        shown += &gateway.connect().ask(post).text();
    }
    gateway.cloud.answer_with(|seen| {
        let echo = format!("{} {:?}", seen.target, seen.headers);
        if shows(&echo, "renewed") { reply(207, "") } else { reply(400, echo) }
    });
    gateway.cloud.up();
    assert_eq!(gateway.wait_until_settled().len(), 5);

    for command in
        ["spool list --dead", "spool list --json", "spool export --dead", "status", "status --json"]
    {
        shown += &gateway.run(command).stdout;
    }
    for page in ["/status", "/metrics"] {
        shown += &gateway.admin(page).text();
    }
    for file in std::fs::read_dir(gateway.path("state")).unwrap() {
        shown += &String::from_utf8_lossy(&std::fs::read(file.unwrap().path()).unwrap_or_default());
    }
    shown += &gateway.process.output();
    assert_holds(&shown, &["invalid_key", "api_key=********"]);
    assert!(!shows(&shown, "press-secret") && !shows(&shown, "wrong-secret"));

    assert_eq!(gateway.run_with("spool retry --dead --credential-file -", "renewed\n").code, 0);
    gateway.wait_until_drained();
    assert!(gateway.cloud.seen()[5..].iter().all(|seen| !shows(&format!("{seen:?}"), "press-secret")));
}

#[test]
fn only_a_bearer_is_shown_to_an_issuer() {
    let issuer = Cloud::start();
    let site = Site::new(PLACES);
    site.configure(&format!(
        "issuers.sso = {{ token_details_url = '{}', ca_file = 'ca.pem' }}",
        issuer.url()
    ));
    site.set("/routes/0", json!({ "tokens": {} }));
    let gateway = site.start();
    for post in in_each_place("unknown") {
        gateway.refuses(post, "401 invalid_key");
    }
    assert_eq!(issuer.count(), 0);
}
