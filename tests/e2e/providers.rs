//! Claims in the shapes that identity providers give them.

use base64::Engine;

use crate::support::*;

/// The verdict on a token with these claims, and the tenant and roles that the cloud is told.
fn judged(issuer: Value, changes: Value) -> String {
    let signer = Signer::new("ES256", "k");
    let site = Site::new("issuers.sso = { audience = ['ingest'], jwks_file = 'jwks.json' }");
    site.set("/issuers/sso", issuer);
    site.set("/routes/0", json!({ "tokens": {} }));
    site.write("jwks.json", jwks(&[&signer]));
    let gateway = site.start();
    let verdict = gateway.post(&signer.header(changes));
    let Some(seen) = gateway.cloud.seen().pop() else { return verdict };
    ["tenant", "role"].map(|name| seen.header(&format!("x-tollgate-{name}")).unwrap_or("-")).join(" ")
}

#[test]
fn keycloak_nests_roles_and_lists_organisations() {
    let issuer = json!({ "role_claim": "resource_access.plant.app.roles", "tenant_claim": "organization" });
    let with = |organization| {
        let roles = json!({ "plant.app": { "roles": ["line", "qa"] } });
        let claims = json!({ "aud": ["account", "ingest"], "typ": "Bearer", "resource_access": roles, "organization": organization });
        judged(issuer.clone(), claims)
    };
    assert_eq!([with(json!(["acme"])), with(json!({ "acme": {} }))], ["acme line,qa"; 2]);
    assert_eq!(with(json!(["acme", "other"])), "401 invalid_token");
}

#[test]
fn zitadel_gives_roles_as_the_keys_of_an_object() {
    let roles = "urn:zitadel:iam:org:project:roles";
    let claims = json!({ roles: { "line": { "17": "acme.example" }, "admin": false } });
    assert_eq!(judged(json!({ "role_claim": roles }), claims), "acme line");
}

#[test]
fn auth0_names_claims_by_url() {
    let issuer = json!({ "role_claim": "https://plant.example.com/roles", "tenant_claim": "org_name" });
    let claims = json!({ "https://plant.example.com/roles": ["viewer,admin"], "org_name": "acme" });
    assert_eq!(judged(issuer, claims), "acme viewer%2Cadmin");
}

#[test]
fn cognito_names_its_client_in_place_of_an_audience() {
    let issuer = json!({ "role_claim": "cognito:groups", "tenant_claim": "custom:tenant" });
    let from = |client| {
        let claims = json!({ "aud": null, "token_use": "access", "client_id": client, "cognito:groups": ["line"], "custom:tenant": "acme" });
        judged(issuer.clone(), claims)
    };
    assert_eq!([from("ingest"), from("other")], ["acme line", "401 invalid_token"]);
}

#[test]
fn entra_puts_the_directory_into_the_issuer() {
    let issuer = json!({ "issuer": "https://login.test/{tenantid}/v2.0", "tenant_claim": "tid", "role_claim": "roles" });
    let from = |directory: &str| {
        let claims = json!({ "iss": format!("https://login.test/{directory}/v2.0"), "tid": "acme", "roles": ["Line.Write"] });
        judged(issuer.clone(), claims)
    };
    assert_eq!([from("acme"), from("other")], ["acme Line.Write", "401 invalid_token"]);
}

#[test]
fn a_secret_may_be_random_bytes() {
    let secret = noise(64);
    let wrapped = base64::engine::general_purpose::STANDARD.encode(&secret);
    let wrapped = format!("{}\n{}\n", &wrapped[..64], &wrapped[64..]);
    for (encoding, text) in [("base64", wrapped), ("base64", base64(&secret)), ("hex", hex::encode(&secret))]
    {
        let site =
            Site::new(&format!("issuers.own = {{ secret_file = 'secret', secret_encoding = '{encoding}' }}"));
        site.set("/routes/0", json!({ "tokens": {} }));
        site.write("secret", text);
        assert_eq!(site.start().post(&Signer::with_secret(&secret, "k").header(json!({}))), "207");
    }
}
