//! The store's behaviour, which is the same on SQLite and on PostgreSQL.

use crate::support::*;

on_both_databases!(
    keys_are_shown_once_and_listed_in_pages,
    bad_requests_say_why_and_leave_no_trace,
    grace_starts_once_and_absent_fields_stay,
    only_the_operator_manages_and_wrong_tokens_are_throttled,
    the_feed_pages_waits_and_keeps_to_its_tenants,
    a_cursor_that_cannot_be_continued_gets_everything,
    gateways_report_use_and_show_when_they_are_behind,
    every_answer_matches_the_openapi_document,
);

const SETTINGS: &str = "page_size = 100\nkeep_changes = 20";
const KEYS: &str = "POST /settings/api-keys";

#[track_caller]
fn feed(store: &Store, token: &str, cursor: &Value, wait: u32) -> Value {
    store
        .call_as(
            token,
            &format!("GET /feed?cursor={}&wait={wait}", cursor.as_str().unwrap_or_default()),
            Value::Null,
        )
        .json()
}

fn ids(list: &Value) -> Vec<&str> {
    list.as_array().unwrap().iter().map(|record| record["id"].as_str().unwrap()).collect()
}

fn keys_are_shown_once_and_listed_in_pages(store: Store) {
    let name = "'); DROP TABLE records; -- <b>\u{0}\u{1b}[31m ü $1";
    let made =
        store.call(KEYS, json!({ "name": name, "tenant_id": "acme", "networks": ["10.0.0.0/8"] }), 201);
    let (key, id) = (made["key"].as_str().unwrap(), made["id"].as_str().unwrap());
    assert_eq!((&made["scopes"], &made["tenant_id"]), (&json!(["ingest", "agent"]), &json!("acme")));
    let successor =
        store.call(&format!("POST /settings/api-keys/{id}/rotate"), json!({ "overlap": "1h" }), 201);
    assert_eq!((&successor["name"], &successor["networks"]), (&json!(name), &made["networks"]));
    store.bulk(300);

    let listed = store.json(&format!("keys list {}", store.flags()));
    let old = listed.as_array().unwrap().iter().find(|listed| listed["id"] == id).unwrap();
    assert!(
        key.starts_with(old["prefix"].as_str().unwrap())
            && old["name"] == name
            && old["expires_at"].is_string()
    );
    let everything = format!("{listed}{:?}{}", store.items("/audit"), store.process.output());
    assert!(!everything.contains(key) && !everything.contains(&sha256(key)));
    assert!(!store.ok(&format!("keys list {}", store.flags())).contains('\u{1b}'));

    let first = store.call("GET /settings/api-keys?limit=200", Value::Null, 200);
    let second = store.call(
        &format!("GET /settings/api-keys?limit=200&cursor={}", first["next"].as_str().unwrap()),
        Value::Null,
        200,
    );
    assert_eq!(
        ([ids(&first["items"]), ids(&second["items"])].concat(), &second["next"]),
        (ids(&listed), &Value::Null)
    );
    let actions: Vec<_> = store.items("/audit").iter().map(|entry| entry["action"].clone()).collect();
    assert_eq!(actions, ["key.import", "key.rotate", "key.create", "tenant.set"]);
}

fn bad_requests_say_why_and_leave_no_trace(store: Store) {
    store.key("press", "acme");
    let half_good = json!({ "rows": [{ "row": 1, "key": { "sha256": sha256("a") } }, { "row": 2, "key": { "sha256": sha256("a") } }] });
    let cases = [
        (KEYS, json!({ "name": "x" }), 400, "tenant_id"),
        (KEYS, json!({ "tenant_id": "acme", "scope": ["x"] }), 400, "did you mean `scopes`"),
        (KEYS, json!({ "tenant_id": "acme", "networks": ["everywhere"] }), 400, "not an address"),
        (KEYS, json!({ "tenant_id": "acme", "name": "x".repeat(201) }), 400, "200 characters"),
        (KEYS, json!({ "tenant_id": "nobody" }), 422, "no tenant `nobody`"),
        (KEYS, json!({ "tenant_id": "acme", "id": "press" }), 409, "already"),
        ("POST /settings/api-keys/import", half_good, 422, "row 2"),
        ("DELETE /settings/api-keys/absent", Value::Null, 404, "No key"),
        ("DELETE /settings/api-keys/a%00b", Value::Null, 400, "control character"),
        ("PUT /tenants/new", json!({ "tier": "pro" }), 400, "needs a status"),
        ("POST /revoked-tokens", json!({ "subject": "ann" }), 400, "issued_before"),
        ("POST /gateways", json!({ "name": "box", "tenants": ["acme", "nobody"] }), 422, "nobody"),
        ("GET /audit?limit=0", Value::Null, 400, "limit"),
        ("PATCH /tenants/acme", Value::Null, 405, "method"),
    ];
    for (line, body, status, cause) in cases {
        assert_holds(store.call(line, body, status)["detail"].as_str().unwrap(), &[cause]);
    }
    assert_eq!(["/audit", "/settings/api-keys", "/gateways"].map(|path| store.items(path).len()), [2, 1, 0]);
}

fn grace_starts_once_and_absent_fields_stay(store: Store) {
    let overdue = store.tenant("acme", json!({ "status": "past_due", "tier": "pro", "suspended": true }));
    let end = overdue["grace_until"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap().as_second();
    assert!((end - epoch() - 7 * 86_400).abs() < 60);
    store.tenant("acme", json!({ "grace_until": "2030-01-01T00:00:00Z" }));
    let expected = json!({ "id": "acme", "status": "unpaid", "tier": "pro", "grace_until": "2030-01-01T00:00:00Z", "suspended": true });
    assert_eq!(store.tenant("acme", json!({ "status": "unpaid" })), expected);
    assert_eq!(
        store.tenant("acme", json!({ "status": "active", "tier": null, "suspended": false })),
        json!({ "id": "acme", "status": "active" })
    );
}

fn only_the_operator_manages_and_wrong_tokens_are_throttled(store: Store) {
    let (key, gateway) = (store.key("press", "acme").replace("X-API-Key: ", ""), store.enrol(&["acme"]));
    let status = |token: &str, line| store.call_as(token, line, Value::Null).status;
    assert_eq!(
        [status(&key, "GET /settings/api-keys"), status(&gateway, "GET /tenants"), status("", "GET /audit")],
        [401; 3]
    );
    assert_eq!([status(&key, "GET /feed"), status(OPERATOR, "GET /feed")], [401; 2]);
    (0..7).for_each(|_| assert_eq!(status("guess", "GET /tenants"), 401));
    assert_eq!([status("guess", "GET /tenants"), status("guess", "GET /feed")], [429; 2]);
    assert_eq!(status(OPERATOR, "GET /feed"), 401, "it has worked, so it is no guess");
    assert_eq!([status(OPERATOR, "GET /tenants"), status(&gateway, "GET /feed")], [200; 2]);
}

fn the_feed_pages_waits_and_keeps_to_its_tenants(store: Store) {
    store.tenant("rival", json!({ "status": "active" }));
    store.key("theirs", "rival");
    store.bulk(150);
    let token = store.enrol(&["acme"]);
    let first = feed(&store, &token, &Value::Null, 25);
    assert_eq!(
        (&first["full"], &first["more"], ids(&first["tenants"])),
        (&json!(true), &json!(true), vec!["acme"])
    );
    store.revoke("bulk0");
    let last = feed(&store, &token, &first["cursor"], 25);
    assert_eq!((&last["more"], ids(&first["keys"]).len() + ids(&last["keys"]).len()), (&json!(false), 151));
    assert_eq!(last["keys"][51]["revoked"], true, "a record that changes between pages comes again");

    let woken = std::thread::scope(|scope| {
        let waiting = scope.spawn(|| feed(&store, &token, &last["cursor"], 25));
        store.revoke("theirs");
        store.call("POST /revoked-tokens", json!({ "jti": "theirs", "tenant": "rival" }), 201);
        store.call("POST /revoked-tokens", json!({ "jti": "everyones" }), 201);
        waiting.join().unwrap()
    });
    assert_eq!(
        (&woken["full"], &woken["revoked_tokens"], &woken["keys"]),
        (&json!(false), &json!([{ "jti": "everyones" }]), &json!([]))
    );
    assert_eq!(feed(&store, &token, &woken["cursor"], 1)["revoked_tokens"], json!([]));
}

fn a_cursor_that_cannot_be_continued_gets_everything(store: Store) {
    let (token, other) = (store.enrol(&["acme"]), store.enrol(&["acme"]));
    let cursor = feed(&store, &token, &Value::Null, 0)["cursor"].clone();
    let is_full = |token, cursor: &Value| feed(&store, token, cursor, 0)["full"] == true;
    let (start, _) = cursor.as_str().unwrap().rsplit_once('.').unwrap();
    for forged in ["nonsense".into(), "a.1.%00".into(), format!("{start}.0123456789abcdef")] {
        assert!(is_full(&token, &json!(forged)), "{forged}");
    }
    assert!(is_full(&other, &cursor));
    store.key("one", "acme");
    assert!(!is_full(&token, &cursor));
    (0..21).for_each(|n| drop(store.tenant("acme", json!({ "tier": format!("t{n}") }))));
    assert!(is_full(&token, &cursor), "old changes are pruned");
}

fn gateways_report_use_and_show_when_they_are_behind(store: Store) {
    store.tenant("rival", json!({ "status": "active" }));
    let (key, _) = (store.key("press", "acme"), store.key("theirs", "rival"));
    let gateway = store.site(&["acme"]).start();
    gateway.comes_to(&key, "207");
    eventually("the gateway is up to date", || store.items("/gateways")[0]["behind"] == false);
    let site = gateway.stop();
    let report = json!({ "last_used": { "theirs": in_seconds(0), "press": "2021-01-01T00:00:00Z" } });
    assert_eq!(store.call_as(&site.read("gateway.token"), "POST /feed/usage", report).status, 204);
    let keys = store.items("/settings/api-keys");
    assert!(
        keys[0]["last_used_at"].as_str() > Some(&in_seconds(-300)) && keys[1]["last_used_at"].is_null(),
        "{keys:?}"
    );

    store.revoke("theirs");
    assert_eq!(store.items("/gateways")[0]["behind"], false);
    store.revoke("press");
    assert_holds(&store.ok(&format!("gateways list {}", store.flags())), &["behind"]);
}

/// Checks types, required fields, and that no field is undocumented.
fn conforms(value: &Value, schema: &Value, document: &Value) {
    let schema = schema["$ref"].as_str().map_or(schema, |place| document.pointer(&place[1..]).unwrap());
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    assert!(
        schema["const"] == *value && !value.is_null()
            || schema["type"].to_string().contains(&format!("\"{kind}\"")),
        "{value} is not {schema}"
    );
    schema["required"]
        .as_array()
        .into_iter()
        .flatten()
        .for_each(|name| assert!(value.get(name.as_str().unwrap()).is_some(), "no {name} in {value}"));
    value.as_array().into_iter().flatten().for_each(|item| conforms(item, &schema["items"], document));
    let fields = value.as_object().filter(|_| schema["properties"].is_object()).into_iter().flatten();
    fields.for_each(|(name, field)| {
        conforms(
            field,
            schema["properties"].get(name).unwrap_or_else(|| panic!("{name} is undocumented")),
            document,
        )
    });
}

fn every_answer_matches_the_openapi_document(store: Store) {
    let document = store.call("GET /openapi.json", Value::Null, 200);
    let (token, gateway) =
        (store.enrol(&["acme"]), store.items("/gateways")[0]["id"].as_str().unwrap().to_owned());
    let invite = store.call("POST /invites", json!({ "name": "new", "tenants": ["acme"] }), 201);
    let calls = [
        (
            "post",
            "/settings/api-keys",
            "",
            json!({ "id": "k", "name": "n", "tenant_id": "acme", "expires_at": in_seconds(99) }),
        ),
        ("post", "/settings/api-keys/{id}/rotate", "k", json!({ "overlap": "1h" })),
        ("delete", "/settings/api-keys/{id}", "k", Value::Null),
        ("post", "/settings/api-keys/{id}/restore", "k", Value::Null),
        ("patch", "/settings/api-keys/{id}", "k", json!({ "name": null, "scopes": ["a"] })),
        ("get", "/settings/api-keys/{id}", "k", Value::Null),
        ("get", "/export", "", Value::Null),
        (
            "post",
            "/settings/api-keys/import",
            "",
            json!({ "rows": [{ "row": 1, "key": { "sha256": sha256("a") } }] }),
        ),
        ("get", "/settings/api-keys", "", Value::Null),
        ("put", "/tenants/{id}", "acme", json!({ "status": "unpaid", "tier": "pro", "suspended": true })),
        ("put", "/tenants/{id}", "typo", json!({ "status": "active" })),
        ("delete", "/tenants/{id}", "typo", Value::Null),
        ("get", "/tenants", "", Value::Null),
        ("post", "/revoked-tokens", "", json!({ "subject": "ann", "issued_before": in_seconds(0) })),
        (
            "post",
            "/limits",
            "",
            json!({ "text": "[limits.a]\nper = 'tenant'\nrate = '1/s'", "gateways": ["box"] }),
        ),
        ("get", "/limits", "", Value::Null),
        ("post", "/limits/rollback", "", Value::Null),
        ("get", "/limits/history", "", Value::Null),
        ("get", "/feed", "", Value::Null),
        ("post", "/feed/report", "", json!({ "version": "1", "faults": ["a"] })),
        ("post", "/invites", "", json!({ "name": "n", "tenants": ["acme"] })),
        ("post", "/join", "", Value::Null),
        ("get", "/gateways/{id}", "box", Value::Null),
        ("patch", "/gateways/{id}", "box", json!({ "tenants": ["acme"] })),
        ("post", "/gateways", "", json!({ "name": "n", "tenants": ["acme"] })),
        ("get", "/gateways", "", Value::Null),
        ("delete", "/gateways/{id}", &gateway, Value::Null),
        ("get", "/audit", "", Value::Null),
    ];
    for (method, path, id, body) in calls {
        let (operation, line) = (
            &document["paths"][format!("/api/v1{path}")][method],
            format!("{} {}", method.to_uppercase(), path.replace("{id}", id)),
        );
        if !body.is_null() {
            conforms(&body, &operation["requestBody"]["content"]["application/json"]["schema"], &document);
        }
        conforms(
            &store.call_as("", &line, body.clone()).json(),
            &document["components"]["schemas"]["Problem"],
            &document,
        );
        let caller = match path {
            "/feed" | "/feed/report" => &token,
            "/join" => invite["secret"].as_str().unwrap(),
            _ => OPERATOR,
        };
        let answer = store.call_as(caller, &line, body);
        let response = operation["responses"]
            .get(answer.status.to_string())
            .unwrap_or_else(|| panic!("{line}: {answer:?}"));
        if answer.status != 204 {
            conforms(&answer.json(), &response["content"]["application/json"]["schema"], &document);
        }
    }
}
