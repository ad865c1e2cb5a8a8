//! Requests to the store, with the box's token.

use std::fmt;
use std::time::Duration;

use http::header::ACCEPT;
use http::{Method, StatusCode};

use crate::base::settings::units::Size;
use crate::gateway::config::auth_store::FeedConfig;
use crate::net::bytes::Purpose;
use crate::net::client;
use crate::net::web_page::is_page;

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

/// Why a request for the feed got no page.
pub enum Denial {
    TokenRefused(StatusCode),
    /// Any middlebox can say 403, so it is no word on the token.
    Blocked(StatusCode),
    Other(StatusCode),
}

impl Denial {
    pub async fn of(answer: reqwest::Response) -> Self {
        let status = answer.status();
        let is_locked_out = answer.headers().get("x-tollgate-error").is_some_and(|code| code == "locked_out");
        let is_a_page = client::read(answer, Size::kib(64)).await.is_ok_and(|body| is_page(&body));
        match status {
            _ if is_locked_out => Self::TokenRefused(status),
            StatusCode::UNAUTHORIZED if !is_a_page => Self::TokenRefused(status),
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => Self::Blocked(status),
            _ => Self::Other(status),
        }
    }
}

impl fmt::Display for Denial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TokenRefused(status) => {
                write!(
                    f,
                    "THIS GATEWAY'S TOKEN IS REFUSED ({status}); enrol the box again and replace `token_file`"
                )
            }
            Self::Blocked(status) => {
                write!(
                    f,
                    "it answered {status}, and not as a store does; a firewall or proxy on the way may block it"
                )
            }
            Self::Other(status) => write!(f, "it answered {status}"),
        }
    }
}
