//! A route's `respond`, and the shape of its acknowledgement.

use std::collections::BTreeMap;

use anyhow::{Context, ensure};
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::auth::policy::routes::FixedAnswer;
use crate::base::settings::document::{Document, KeyPath};
use crate::net::headers::is_for_framing;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Respond {
    /// 200 by default.
    status: Option<u16>,
    body: Option<String>,
    #[serde(default)]
    headers: BTreeMap<String, String>,
}

impl Respond {
    pub(super) fn build(&self, document: &mut Document<'_>, place: &KeyPath) -> FixedAnswer {
        let status = self.status.unwrap_or(200);
        let status = StatusCode::from_u16(status).ok().filter(|_| (200..600).contains(&status));
        let status = document.check(&place.at("status"), status.ok_or("this must be from 200 to 599"));
        build(document, place, status.unwrap_or_default(), self.body.as_deref(), &self.headers)
    }
}

pub(super) fn build(
    document: &mut Document<'_>,
    place: &KeyPath,
    status: StatusCode,
    body: Option<&str>,
    written: &BTreeMap<String, String>,
) -> FixedAnswer {
    let header = |name: &str, value: &str| {
        let name = HeaderName::try_from(name).ok().context("this is not a header's name")?;
        let is_the_gateways = name.as_str().starts_with("x-tollgate-") || name.as_str() == "grpc-status";
        ensure!(!is_for_framing(name.as_str()) && !is_the_gateways, "the gateway sets this header itself");
        let value = HeaderValue::try_from(value.trim()).ok();
        Ok((name, value.context("a header's value cannot hold a line break or control character")?))
    };
    let mut headers: HeaderMap = written
        .iter()
        .filter_map(|(name, value)| document.check(&place.at("headers").at(name), header(name, value)))
        .collect();
    if let Some(text) = body.filter(|text| !text.is_empty()) {
        if matches!(status.as_u16(), 204 | 205 | 304) {
            document
                .problem(&place.at("body"), format!("an answer with status {} has no body", status.as_str()));
        }
        let is_json = serde_json::from_str::<IgnoredAny>(text).is_ok();
        let kind = if is_json { "application/json" } else { "text/plain; charset=utf-8" };
        headers.entry(CONTENT_TYPE).or_insert(HeaderValue::from_static(kind));
        headers.insert(CONTENT_LENGTH, text.len().into());
    }
    FixedAnswer { status, headers, body: body.map(|text| text.to_owned().into()) }
}
