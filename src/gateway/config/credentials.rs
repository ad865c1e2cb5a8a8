//! `[credentials]`.

use http::HeaderName;

use crate::auth::identity::credential::Places;
use crate::base::settings::document::{Document, KeyPath};
use crate::net::headers::{is_for_framing, is_reserved};

pub(super) fn check(places: &Places, takes_tokens: bool, document: &mut Document<'_>) {
    let table = KeyPath::of("credentials");
    if places.headers.is_empty() && places.schemes.is_empty() && places.query.is_empty() {
        document.problem(&table, "this leaves no place for a key to arrive in");
    }
    for (index, name) in places.headers.iter().enumerate() {
        let is_usable = |name: HeaderName| {
            !is_for_framing(name.as_str()) && !is_reserved(name.as_str()) && name != "host"
        };
        if !name.parse().is_ok_and(is_usable) {
            document.problem(
                &table.at("headers").at(index),
                "this is not the name of a header that can carry a key",
            );
        }
    }
    for (index, scheme) in places.schemes.iter().enumerate() {
        if scheme.parse::<HeaderName>().is_err() {
            document.problem(
                &table.at("schemes").at(index),
                "a scheme is the one word before the key, such as \"Token\"",
            );
        }
    }
    for (index, name) in places.query.iter().enumerate() {
        if name.is_empty() || name.contains(['?', '=', '&', ' ']) {
            document
                .problem(&table.at("query").at(index), "give only the parameter's name, such as \"api_key\"");
        }
    }
    if places.hash_after.as_deref() == Some("") {
        document.problem(
            &table.at("hash_after"),
            "give the mark after which a key's hashed part starts, such as \"|\"",
        );
    }
    if takes_tokens && !places.takes_scheme(b"Bearer") {
        document.problem(&table.at("schemes"), "an issuer's tokens come as \"Bearer\", so list that too");
    }
}
