//! What the cloud gets from the gateway alone: its credential, and its config's headers.

use http::header::{HeaderMap, HeaderValue};

use crate::auth::identity::credential::Places;
use crate::gateway::config::upstream::UpstreamConfig;
use crate::net::headers::{drop_hop_by_hop, is_lookalike, is_reserved};

/// Sends the gateway's own credential, if it has one, in place of the caller's.
pub(super) fn replace_credential(headers: &mut HeaderMap, places: &Places, upstream: &UpstreamConfig) {
    places.strip_headers(headers);
    if let Some((name, value)) = &upstream.own_credential {
        headers.insert(name, HeaderValue::clone(&value.get()));
    }
}

pub(super) fn add_configured(headers: &mut HeaderMap, upstream: &UpstreamConfig) {
    for (name, value) in &upstream.headers {
        while let Some(other) =
            headers.keys().find(|other| is_lookalike(other.as_str(), name.as_str())).cloned()
        {
            headers.remove(other);
        }
        headers.insert(name, value.clone());
    }
}

/// Whether the cloud might take this header for a credential that the gateway has not judged.
pub fn imitates_a_credential(name: &str, places: &Places) -> bool {
    places.headers.iter().any(|own| is_lookalike(name, own))
}

/// Trailers come after the verdict, so they carry nothing that it rests on.
pub(super) fn clean_trailers(trailers: &mut HeaderMap, places: &Places) {
    drop_hop_by_hop(trailers, |name| {
        matches!(name, "host" | "content-length" | "authorization")
            || is_reserved(name)
            || places.takes_header(name)
            || imitates_a_credential(name, places)
    });
}
