//! Calling a store's API, for commands.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use http::Method;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::base::settings::document::Invalid;
use crate::base::settings::units::Size;
use crate::net::client;
use crate::net::client::url::Url;
use crate::store::Listing;

/// Nothing has the id that was given.
#[derive(Debug)]
pub struct NotFound(pub String);

impl std::fmt::Display for NotFound {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for NotFound {}

pub struct Client {
    pub url: Url,
    pub token: String,
    pub http: reqwest::Client,
    /// The CA that boxes should trust for this store, if it is a private one.
    pub ca_file: Option<PathBuf>,
}

impl Client {
    /// `path` is a list of segments under `/api/v1`, each taken literally.
    pub async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &[&str],
        body: Option<&impl Serialize>,
    ) -> Result<T> {
        let request = self.request(method, path);
        self.send(if let Some(body) = body { request.json(body) } else { request }).await
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &[&str], query: &[(&str, Option<&str>)]) -> Result<T> {
        self.send(self.request(Method::GET, path).query(query)).await
    }

    pub async fn delete(&self, path: &[&str]) -> Result<()> {
        self.send(self.request(Method::DELETE, path)).await
    }

    pub async fn list<T: DeserializeOwned>(&self, path: &[&str], tenant: Option<&str>) -> Result<Vec<T>> {
        let mut all = Vec::new();
        let mut cursor = None;
        loop {
            let query = [("limit", Some("1000")), ("tenant_id", tenant), ("cursor", cursor.as_deref())];
            let Listing { items, next } = self.get(path, &query).await?;
            all.extend::<Vec<T>>(items);
            cursor = next;
            if cursor.is_none() {
                return Ok(all);
            }
        }
    }

    fn request(&self, method: Method, path: &[&str]) -> reqwest::RequestBuilder {
        let mut url = self.url.join("/api/v1");
        // No URL can hold these as a segment.
        let is_dots = |segment: &str| matches!(segment, "." | "..");
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.extend(path.iter().map(|segment| if is_dots(segment) { "-" } else { segment }));
        }
        if let Some(id) = path.iter().find(|segment| is_dots(segment)) {
            url.query_pairs_mut().append_pair("id", id);
        }
        self.http.request(method, url).bearer_auth(&self.token)
    }

    async fn send<T: DeserializeOwned>(&self, request: reqwest::RequestBuilder) -> Result<T> {
        let answer = client::send(request, Duration::from_secs(600)).await.map_err(|error| {
            let hint = if error.to_string().contains("UnknownIssuer") {
                "; --ca-file names the store's CA"
            } else {
                ""
            };
            anyhow!("cannot reach the store at {}: {error}{hint}", self.url)
        })?;
        let status = answer.status();
        let body = client::read(answer, Size::mib(64)).await?;
        if status.is_success() {
            let body = if body.is_empty() { b"null" } else { &body[..] };
            return serde_json::from_slice(body)
                .with_context(|| format!("{} does not answer like a Tollgate store", self.url));
        }
        let problem: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
        let is_unknown = problem["detail"].as_str().is_some_and(|detail| detail.starts_with("unknown key"));
        let lacks_it =
            is_unknown || ["no_route", "method_not_allowed"].iter().any(|code| problem["code"] == *code);
        let hint = if lacks_it { " (the store may be of an earlier release; upgrade it)" } else { "" };
        let message = format!(
            "the store answered {status}: {}{hint}",
            problem["detail"].as_str().unwrap_or("no reason given")
        );
        Err(if status == 400 || problem["code"] == "bad_rows" {
            Invalid(message).into()
        } else if problem["code"] == "not_found" {
            NotFound(message).into()
        } else {
            anyhow!(message)
        })
    }
}
