//! What each refusal code means, and what to do about it.

use crate::gateway::activity::agents::CLOUDS_ERROR;

pub fn meaning_and_cure(code: &str) -> (&'static str, &'static str) {
    match code {
        "bad_request" => {
            ("The request is not valid HTTP, or its head is too large.", "Check the agent's URL and headers.")
        }
        "bad_path" => (
            "The path could be read in two ways.",
            "Correct the agent's URL; the answer names the spelling that works.",
        ),
        "ambiguous_credential" => ("The request has two different keys.", "Have the agent send only one."),
        "no_route" => ("No route has this path.", "Correct the agent's URL, or add a route for that path."),
        "method_not_allowed" => (
            "The route does not take this method.",
            "Correct the agent's method, or add it to the route's `methods`.",
        ),
        "auth_unavailable" => ("The box cannot tell whether the key is good.", "Run `tollgate doctor`."),
        "missing_credential" => (
            "The request has no key where the box looks for one.",
            "Give the agent its key, or list its header under [credentials].",
        ),
        "invalid_key" => (
            "The key is not known here.",
            "Enter the agent's whole key again, or give it a new one with `tollgate keys rotate`.",
        ),
        "expired_key" => (
            "The key has expired.",
            "Give the agent its new key, or extend this one with `tollgate keys set ID --expires WHEN`.",
        ),
        "revoked_key" => (
            "The key has been revoked.",
            "Give the agent a new key, or undo a mistake with `tollgate keys restore ID`.",
        ),
        "invalid_token" => {
            ("The token's signature, issuer or audience is wrong.", "Run `tollgate explain` with the token.")
        }
        "expired_token" | "revoked_token" => ("The token has expired or been revoked.", "Sign in again."),
        "mfa_pending" => ("The token still awaits its second factor.", "Finish signing in."),
        "address_not_allowed" => (
            "The key may not be used from this address.",
            "List this network, and all that the key has now, in `tollgate keys set ID --network A --network B`.",
        ),
        "credential_not_allowed" => (
            "The route does not take this kind of credential.",
            "Check the route's `keys` and `tokens`, and the key's role.",
        ),
        "missing_scope" => (
            "The key lacks the scope that the route needs.",
            "List that scope, and all that the key has now, in `tollgate keys set ID --scope A --scope B`.",
        ),
        "missing_role" | "missing_claim" => {
            ("The token lacks what the route needs.", "Grant it at the identity provider.")
        }
        "wrong_tenant" => (
            "This box does not serve the caller's tenant.",
            "Correct the key's tenant, or enrol the box for it with `tollgate gateways set`.",
        ),
        "tenant_suspended" => {
            ("The tenant is suspended.", "Lift that with `tollgate tenants set ID --suspended false`.")
        }
        "payment_required" => (
            "The tenant's subscription has lapsed.",
            "Have it renewed; `tollgate tenants list` shows its status.",
        ),
        "rate_limited" => (
            "The caller is over a rate limit.",
            "Have it send less often, or raise the limit or add an override.",
        ),
        "locked_out" => (
            "Too many wrong keys have come from this address.",
            "Mend the device, then run `tollgate unlock ADDRESS`.",
        ),
        "body_timeout" => ("The body stopped arriving.", "Check the agent's network."),
        "body_too_large" => {
            ("The body is over `max_body`.", "Have the agent send smaller batches, or raise `max_body`.")
        }
        "upstream_unreachable" | "upstream_timeout" => (
            "The cloud is out of reach.",
            "Run `tollgate doctor`. With `spool = true` on the route, readings wait on disk.",
        ),
        "spool_full" => (
            "The spool, or this caller's share of it, is full.",
            "Restore the link, or raise `max_size` under [spool].",
        ),
        "overloaded" => {
            ("Too many connections or requests are under way.", "Raise the limits under [input].")
        }
        CLOUDS_ERROR => (
            "The box let the request in, and the cloud refused it.",
            "Check that the cloud knows this key and accepts what the agent sends.",
        ),
        _ => ("", ""),
    }
}
