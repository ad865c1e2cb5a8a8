//! A real OpenID provider.

use crate::support::*;

#[test]
#[ignore = "needs Node and oidc-provider"]
fn oidc_providers_jwts_and_opaque_tokens_pass_through_revocation_and_key_rotation() {
    let port = free_port();
    let start = || {
        let provider =
            Process::spawn(node(include_str!("support/provider.mjs")).env("PORT", port.to_string()));
        provider.wait_for("provider ready");
        provider
    };
    let call = |path: &str, form: &str| {
        let headers = [
            "Authorization: Basic YWdlbnQ6YWdlbnQtc2VjcmV0",
            "Content-Type: application/x-www-form-urlencoded",
        ];
        Client::plain(port).ask(request(&format!("POST {path}"), &headers, form))
    };
    let token = |format| {
        call("/token", &format!("grant_type=client_credentials&scope=ingest&resource=urn:{format}")).json()["access_token"].as_str().unwrap().to_owned()
    };
    let provider = start();
    let site = Site::new(&format!(
        "issuers.sso = {{ issuer = 'http://127.0.0.1:{port}', audience = 'ingest', discovery = true, client_id = 'box', client_secret_file = 'secret', cache_for = '500ms' }}"
    ));
    site.write("secret", "box-secret");
    site.set("/routes/0", json!({ "tokens": { "scope": "ingest" } }));
    let gateway = site.start();

    let (jwt, opaque) = (token("jwt"), token("opaque"));
    assert_eq!((jwt.matches('.').count(), opaque.matches('.').count()), (2, 0));
    assert_eq!([gateway.post(&bearer(&opaque)), gateway.post(&bearer(&jwt))], ["207"; 2]);
    assert_eq!(call("/token/revocation", &format!("token={opaque}")).status, 200);
    gateway.comes_to(&bearer(&opaque), "401 invalid_token");

    drop(provider);
    let _rotated = start();
    assert_eq!(
        [gateway.post(&bearer(&token("jwt"))), gateway.post(&bearer(&jwt))],
        ["207", "401 invalid_token"]
    );
}
