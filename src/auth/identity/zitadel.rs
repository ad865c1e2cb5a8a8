//! Zitadel lists a user's roles in every organisation, as `{"admin": {"ORGANISATION_ID": "its.domain"}}`.

use serde_json::{Map, Value};

const OWN_ORGANISATION: &str = "urn:zitadel:iam:user:resourceowner:id";

/// Where the tenant is an organisation, leaves only the roles that were granted in it.
pub(super) fn narrow_roles(claims: &mut Value, tenant_claim: &str, tenant: Option<&str>) {
    let Some(claims) = claims.as_object_mut() else { return };
    let may_be_a_domain = !tenant_claim.ends_with(":id");
    let is_granted_there = |organisations: &Value| {
        let mut organisations = organisations.as_object().into_iter().flatten();
        tenant.is_some_and(|tenant| {
            organisations.any(|(id, domain)| id == tenant || may_be_a_domain && domain == tenant)
        })
    };
    let is_organisation = names_an_organisation(tenant_claim)
        || tenant.is_some_and(|tenant| claims.get(OWN_ORGANISATION).is_some_and(|own| own == tenant))
        || role_claims(claims).any(|roles| roles.values().any(is_granted_there));
    if is_organisation {
        for roles in role_claims(claims) {
            roles.retain(|_, organisations| is_granted_there(organisations));
        }
    }
}

fn names_an_organisation(claim: &str) -> bool {
    claim.starts_with("urn:zitadel:") && (claim.ends_with(":id") || claim.contains("domain"))
}

/// A project's id may stand before `:roles`.
fn role_claims(claims: &mut Map<String, Value>) -> impl Iterator<Item = &mut Map<String, Value>> {
    claims
        .iter_mut()
        .filter(|(name, _)| name.starts_with("urn:zitadel:iam:org:project:") && name.ends_with(":roles"))
        .filter_map(|(_, roles)| roles.as_object_mut())
}
