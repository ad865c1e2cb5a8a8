//! One request to the cloud: sending it, waiting for the answer, and when to try again.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, HOST, TE, TRANSFER_ENCODING};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Uri};
use hyper::body::Body;

use super::Upstream;
use super::dial::ConnectionKind;
use super::download::Download;
use super::failure::{Failure, SendError};
use super::headers;
use super::pool::{Connection, Pool, Pools};
use super::progress::Progress;
use super::upload::{Payload, Upload};
use super::watch::Watch;
use crate::auth::identity::credential::Places;
use crate::base::clock::{Time, uptime};
use crate::base::refusal::Refusal;
use crate::net::headers::{date, lists};

/// Under load a request can meet several connections in a row that are on their way out.
const MAX_TRIES: usize = 8;

/// A request's head. Its headers are written anew for each try, which spares the usual case a copy.
pub struct Outbound<'a> {
    pub method: &'a Method,
    pub target: &'a PathAndQuery,
    pub write_headers: &'a (dyn Fn(&mut HeaderMap) + Sync),
    /// Where the caller's credential is, if the upstream's `strip_credential` applies to it.
    pub strippable: Option<&'a Places>,
    /// In place of the upstream's.
    pub timeout: Option<Duration>,
}

pub type Sent = Result<Response<Download>, Failure>;

/// Sends again where the cloud surely has not acted on the request. Where it may have, once, and only an idempotent one.
pub async fn send(pool: Arc<Pool>, head: &Outbound<'_>, payload: Payload, progress: &Progress) -> Sent {
    let mut cause = String::new();
    let mut may_repeat = head.method.is_idempotent();
    for tries in 0..MAX_TRIES {
        // After a failure the other idle connections are suspect too.
        let reused = if tries == 0 { pool.reuse() } else { pool.reuse_multiplexed() };
        let is_reused = reused.is_some();
        let connection = match reused {
            Some(connection) => connection,
            None => Box::pin(pool.open()).await?,
        };
        let Some(upload) = payload.upload(connection.meter()) else { break };
        progress.begin();
        let error = match send_on(connection, &pool, head, upload, progress).await {
            Ok(answer)
                if is_reused && tries == 0 && blames_the_connection(&answer) && payload.can_repeat() =>
            {
                answer.into_body().retire_connection();
                continue;
            }
            Ok(mut answer) => {
                answer.body_mut().answers(payload.note_answer());
                let clock = &pool.upstream.config.dialer.clock;
                if clock.wants_confirming()
                    && let Some(date) = date(answer.headers())
                {
                    clock.confirm(date, Time::system(), uptime());
                }
                return Ok(answer);
            }
            Err(error) => error,
        };
        if let Some(refusal) = payload.failure() {
            return Err(Failure::Client(refusal));
        }
        match error {
            SendError::NotProcessed(why) => cause = why,
            SendError::NeedsHttp1 => {
                cause = "it asks for HTTP/1.1".into();
                pool.fall_back_to_http1();
            }
            SendError::MaybeProcessed(why) if is_reused && may_repeat => {
                may_repeat = false;
                if !head.method.is_safe() {
                    progress.note_doubt();
                }
                cause = why;
            }
            SendError::MaybeProcessed(why) => return Err(Failure::Broken(why)),
            SendError::Final(failure) => return Err(failure),
        }
        if !payload.can_repeat() {
            break;
        }
    }
    Err(Failure::Broken(cause))
}

/// Asks an upstream for the head of `/` on a new connection, as a request would reach it.
pub async fn probe(upstream: &Arc<Upstream>) -> anyhow::Result<Response<()>> {
    let pool = Pools::default().get(upstream, ConnectionKind::default());
    let head = Outbound {
        method: &Method::HEAD,
        target: &PathAndQuery::from_static("/"),
        write_headers: &|_| {},
        strippable: None,
        timeout: None,
    };
    let sent = send(pool, &head, Payload::Whole(Bytes::new()), &Progress::default()).await;
    sent.map(|answer| answer.map(drop)).map_err(|failure| anyhow::anyhow!(failure.cause()))
}

/// RFC 9110, 15.5.9 and 15.5.20: the request may be sent again on another connection.
fn blames_the_connection(answer: &Response<Download>) -> bool {
    answer.status() == StatusCode::MISDIRECTED_REQUEST
        || answer.status() == StatusCode::REQUEST_TIMEOUT && lists(answer.headers(), CONNECTION, "close")
}

async fn send_on(
    connection: Connection,
    pool: &Arc<Pool>,
    head: &Outbound<'_>,
    upload: Upload,
    progress: &Progress,
) -> Result<Response<Download>, SendError> {
    let upstream = &pool.upstream;
    let timeout = head.timeout.unwrap_or(upstream.config.timeout);
    let target = target(head, upstream).ok_or(SendError::Final(Failure::Client(Refusal::TARGET_TOO_LONG)))?;
    let mut watch = Watch::new(upload.sending.clone(), timeout);
    match connection {
        Connection::Http1(mut leased) => {
            let request = for_http1(head, target, upstream, upload);
            let answer = leased.connection.send(request, &mut watch, progress).await?;
            Ok(Download::http1(answer, leased, pool, watch))
        }
        Connection::Http2(connection) => {
            let request = for_http2(head, target, upstream).map(|()| upload);
            let answer = connection.send(request, &mut watch, progress).await?;
            Ok(answer.map(|body| Download::http2(body, watch)))
        }
    }
}

fn target(head: &Outbound<'_>, upstream: &Upstream) -> Option<PathAndQuery> {
    let own = match head.strippable {
        Some(places) if upstream.config.strip_credential => places.strip_query(head.target),
        _ => Cow::Borrowed(head.target),
    };
    let base = upstream.config.url.base_path();
    let slash = if own.as_str().starts_with('?') { "/" } else { "" };
    if base.is_empty() && slash.is_empty() {
        return Some(own.into_owned());
    }
    format!("{base}{slash}{}", own.as_str()).try_into().ok()
}

fn write_headers(head: &Outbound<'_>, upstream: &Upstream, out: &mut HeaderMap) {
    (head.write_headers)(out);
    if upstream.config.strip_credential
        && let Some(places) = head.strippable
    {
        headers::replace_credential(out, places, &upstream.config);
    }
    headers::add_configured(out, &upstream.config);
}

fn for_http1(
    head: &Outbound<'_>,
    target: PathAndQuery,
    upstream: &Upstream,
    upload: Upload,
) -> Request<Upload> {
    let mut request = bare(head, target.into());
    let headers = request.headers_mut();
    headers.reserve(16);
    headers.insert(HOST, upstream.config.host_header.clone());
    write_headers(head, upstream, headers);
    match upload.size_hint().exact() {
        // hyper would otherwise take a GET to have no body.
        None => drop(headers.insert(TRANSFER_ENCODING, const { HeaderValue::from_static("chunked") })),
        Some(0) if matches!(*head.method, Method::POST | Method::PUT | Method::PATCH) => {
            headers.insert(CONTENT_LENGTH, 0.into());
        }
        Some(_) => {}
    }
    if headers.contains_key(TE) {
        headers.insert(CONNECTION, const { HeaderValue::from_static("TE") });
    }
    request.map(|()| upload)
}

fn for_http2(head: &Outbound<'_>, target: PathAndQuery, upstream: &Upstream) -> Request<()> {
    let mut uri = http::uri::Parts::default();
    uri.scheme = Some(upstream.config.scheme.clone());
    uri.authority = Some(upstream.config.authority.clone());
    uri.path_and_query = Some(target);
    let mut request = bare(head, Uri::from_parts(uri).unwrap_or_default());
    write_headers(head, upstream, request.headers_mut());
    request
}

fn bare(head: &Outbound<'_>, uri: Uri) -> Request<()> {
    let mut request = Request::new(());
    *request.method_mut() = head.method.clone();
    *request.uri_mut() = uri;
    request
}
