//! Requests to the store, with the box's token.

use std::time::Duration;

use http::Method;
use http::header::ACCEPT;

use crate::gateway::config::auth_store::FeedConfig;
use crate::net::bytes::Purpose;
use crate::net::client;

impl FeedConfig {
    /// Sends a report to a path under the feed's. Returns the answer's status, if there is one.
    pub async fn post(&self, path: &str, body: &impl serde::Serialize) -> Option<u16> {
        let mut url = self.url.clone();
        url.set_path(&format!("{}/{path}", self.url.path()));
        let request = self.request(Method::POST, url).json(body);
        let answer = client::send_for(Purpose::Reports, request, Duration::from_secs(15)).await;
        answer.ok().map(|answer| answer.status().as_u16())
    }

    pub fn request(&self, method: Method, url: reqwest::Url) -> reqwest::RequestBuilder {
        let request = self.http.get().request(method, url).header(ACCEPT, "application/json");
        match &self.token {
            Some(token) => request.bearer_auth(&**token.get()),
            None => request,
        }
    }
}
