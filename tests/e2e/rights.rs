//! A right holds where it was granted: for the tenant, method and path that the cloud will act on.

use crate::support::*;

const ROLES: &str = "urn:zitadel:iam:org:project:roles";
const OWNER: &str = "urn:zitadel:iam:user:resourceowner:id";

fn start(signer: &Signer, issuer: Value, extra: &str) -> Gateway {
    let site = Site::new(&format!("issuers.sso.jwks_file = 'jwks.json'\n{extra}"));
    site.write("jwks.json", jwks(&[signer]));
    site.set("/issuers/sso", issuer);
    site.set("/routes/0", json!({ "tokens": {} }));
    site.start()
}

#[test]
fn a_zitadel_role_counts_in_its_own_organisation_alone() {
    let signer = Signer::new("ES256", "a");
    let routes = format!(
        "routes = [{{ path = '/by-role', tokens = {{ roles = ['admin'] }} }},
                   {{ path = '/by-claim', tokens = {{ claims = {{ '{ROLES}' = 'admin' }} }} }}]"
    );
    let gateway = start(&signer, json!({ "role_claim": ROLES, "tenant_claim": OWNER }), &routes);
    let verdicts = |roles: Value| {
        let token = signer.header(json!({ ROLES: roles, OWNER: "acme" }));
        ["GET /by-role", "GET /by-claim"].map(|line| gateway.ask(line, &[&token]).verdict())
    };
    let elsewhere = json!({ "other": "other.example" });
    assert_eq!(verdicts(json!({ "admin": elsewhere })), ["403 missing_role", "403 missing_claim"]);
    assert_eq!(verdicts(json!({ "admin": { "other": "acme" } })), ["403 missing_role", "403 missing_claim"]);
    let both = json!({ "acme": "acme.example", "other": "other.example" });
    assert_eq!(verdicts(json!({ "admin": both, "owner": elsewhere })), ["207"; 2]);
    assert_eq!(gateway.cloud.last().header("x-tollgate-role"), Some("admin"));

    // A tenant that is no organisation says nothing about where roles count.
    gateway.set("/issuers/sso", json!({ "tenant_claim": "tenant_id" }));
    gateway.ok("reload");
    let token = signer.header(json!({ ROLES: { "admin": { "4711": "vendor.example" } }, OWNER: "4711" }));
    assert_eq!(gateway.ask("GET /by-role", &[&token]).verdict(), "207");
}

#[test]
fn a_method_in_the_query_reaches_no_other_route() {
    let gateway = Site::new(
        "cors = {}
         routes = [{ path = '/machines', methods = ['POST', 'PUT'], keys = {} },
                   { path = '/machines', methods = ['DELETE'], keys = { scope = 'admin' } },
                   { path = '/v1/{*rest}', rewrite = '/api/{*rest}', keys = {} },
                   { path = '/api/lines/{id}', methods = ['DELETE'], closed = true }]",
    )
    .start();
    gateway.refuses(request("POST /v1/lines/1?_method=DELETE", &[KEY], "{}"), "403 credential_not_allowed");
    for query in [
        "_method=DELETE",
        "a=1;_METHOD=delete",
        "%5Fm%65thod=DELETE",
        ".method=DELETE",
        "_method[]=DELETE",
        "_method=PUT&_method=DELETE",
        "_method=PATCH",
        "$httpMethod=DELETE",
        "X-HTTP-Method-Override=DELETE",
    ] {
        gateway.refuses(request(&format!("POST /machines?{query}"), &[KEY], "{}"), "400 bad_request");
    }
    let preflight = ["Origin: https://a.test", "Access-Control-Request-Method: DELETE"];
    gateway.ask("OPTIONS /machines?_method=DELETE", &preflight);
    assert_eq!(gateway.cloud.last().target, "/machines");
    for target in
        ["/machines?_method=put", "/machines?_method=", "/machines?method=mean", "/open/x?_method=DELETE"]
    {
        assert_eq!(gateway.ask(&format!("POST {target}"), &[KEY]).verdict(), "207", "{target}");
    }
}

#[test]
fn users_of_one_client_have_a_subject_and_a_budget_each_and_end_with_it() {
    let signer = Signer::new("ES256", "a");
    let limit = "limits.user = { per = 'credential', rate = '1/h' }";
    let gateway = start(&signer, json!({}), limit);
    gateway.set("/routes/0", json!({ "limits": ["user"] }));
    gateway.ok("reload");
    let token =
        |user: Value| signer.header(json!({ "sub": null, "client_id": "dashboard", "username": user }));
    for (user, subject) in [(json!("ann"), "ann"), (json!("bob"), "bob"), (Value::Null, "dashboard")] {
        assert_eq!(
            [gateway.post(&token(user.clone())), gateway.post(&token(user))],
            ["207", "429 rate_limited"]
        );
        assert_eq!(gateway.cloud.last().header("x-tollgate-subject"), Some(subject));
    }
    gateway
        .records(json!({ "revoked_tokens": [{ "subject": "dashboard", "issued_before": in_seconds(60) }] }));
    gateway.comes_to(&token(json!("ann")), "401 revoked_token");
}
