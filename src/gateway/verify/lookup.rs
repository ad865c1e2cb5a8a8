//! Asking the cloud about one key.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use http::header::{ACCEPT, CACHE_CONTROL, PRAGMA, USER_AGENT};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method};

use super::answer::Answer;
use crate::auth::identity::credential::Places;
use crate::gateway::spool::delivery::read_so_far;
use crate::gateway::upstream::Upstream;
use crate::gateway::upstream::dial::ConnectionKind;
use crate::gateway::upstream::exchange::{self, Outbound};
use crate::gateway::upstream::pool::Pools;
use crate::gateway::upstream::progress::Progress;
use crate::gateway::upstream::upload::Payload;

const TIMEOUT: Duration = Duration::from_secs(10);

/// A GET that carries a key just as the agent sent it, and nothing else of the agent's.
#[derive(Clone)]
pub struct Lookup {
    headers: HeaderMap,
    target: PathAndQuery,
}

impl Lookup {
    pub fn new(path: &PathAndQuery) -> Self {
        let fixed = [
            (ACCEPT, "application/json"),
            (CACHE_CONTROL, "no-cache"),
            (PRAGMA, "no-cache"),
            (USER_AGENT, "tollgate"),
        ];
        let headers = fixed.into_iter().map(|(name, value)| (name, HeaderValue::from_static(value)));
        Self { headers: headers.collect(), target: path.clone() }
    }

    pub fn carrying(mut self, places: &Places, head: &Parts) -> Result<Self> {
        let (headers, query) = places.carriers(&head.headers, head.uri.query());
        self.headers.extend(headers);
        if !query.is_empty() {
            let separator = if self.target.query().is_some() { '&' } else { '?' };
            self.target = format!("{}{separator}{query}", self.target).try_into()?;
        }
        Ok(self)
    }

    pub fn with_key(mut self, places: &Places, key: &str) -> Result<Self> {
        places.replace(&mut self.headers, &mut self.target, key)?;
        Ok(self)
    }

    /// The gateway's own credential and certificate are never used for this.
    pub async fn send(&self, upstream: &Arc<Upstream>, pools: &Pools) -> Answer {
        let pool = pools.get(upstream, ConnectionKind { anonymous: true, ..ConnectionKind::default() });
        let head = Outbound {
            method: &Method::GET,
            target: &self.target,
            write_headers: &|out| out.extend(self.headers.clone()),
            strippable: None,
            timeout: Some(TIMEOUT),
        };
        let exchange = async {
            let sent = exchange::send(pool, &head, Payload::Whole(Bytes::new()), &Progress::default()).await;
            let mut answer = match sent {
                Ok(answer) => answer,
                Err(failure) => return Answer::Unclear(failure.cause().to_string()),
            };
            answer.body_mut().read_ahead(4096).await;
            Answer::read(answer.status(), read_so_far(&answer).decoded().as_deref())
        };
        tokio::time::timeout(TIMEOUT, exchange).await.unwrap_or(Answer::Unclear("no answer in time".into()))
    }
}

/// A key that nobody has, but that passes any check of form: only letters and digits in its second half differ.
pub fn made_up_like(key: &str) -> String {
    let half = key.chars().count() / 2;
    let is_hex = key.chars().skip(half).filter(char::is_ascii_alphabetic).all(|c| c.is_ascii_hexdigit());
    let other = |(at, c): (usize, char)| {
        let (first, last) = match c {
            _ if at < half => return c,
            '0'..='9' => ('0', '9'),
            'a'..='z' => ('a', if is_hex { 'f' } else { 'z' }),
            'A'..='Z' => ('A', if is_hex { 'F' } else { 'Z' }),
            _ => return c,
        };
        std::iter::repeat_with(|| fastrand::char(first..=last)).find(|new| *new != c).unwrap_or(c)
    };
    key.chars().enumerate().map(other).collect()
}
