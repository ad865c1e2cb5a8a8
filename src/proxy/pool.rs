//! One worker's connections to the cloud. Its locks are never contended.

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::Either;
use http::header::{CONNECTION, HOST, TE, TRANSFER_ENCODING};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, Request, Response, Uri};
use hyper::body::{Body, Incoming};
use hyper::client::conn::{TrySendError, http1, http2};
use parking_lot::Mutex;

use super::dial::{Dialed, dial};
use super::upload::{Progress, Upload};
use crate::clock::uptime;
use crate::config::upstream::{Protocol, Upstream};
use crate::policy::refusal::Refusal;

const MOST_IDLE: usize = 256;
const MOST_TRIES: usize = 3;

/// A request's head, ready for either protocol.
#[derive(Clone)]
pub struct Outbound {
    pub method: Method,
    pub target: PathAndQuery,
    pub headers: HeaderMap,
}

/// Connections are shared only among requests with the same purpose.
#[derive(Clone, Copy, PartialEq)]
pub struct Purpose {
    /// Without the gateway's client certificate.
    pub anonymous: bool,
    pub upgrade: bool,
}

#[derive(Clone, Debug)]
pub enum Failure {
    /// No connection could be made, so nothing was sent.
    Unreachable(String),
    /// The connection failed, and the cloud may have seen the request.
    Broken(String),
    Silent,
    /// The body that was being streamed failed.
    Client(Refusal),
}

#[derive(Default)]
pub struct Pools(Mutex<Vec<Arc<Pool>>>);

impl Pools {
    pub fn get(&self, upstream: &Arc<Upstream>, mut purpose: Purpose) -> Arc<Pool> {
        purpose.anonymous =
            purpose.anonymous && upstream.tls.as_ref().is_some_and(|tls| tls.get().identified.is_some());
        let mut pools = self.0.lock();
        if let Some(pool) =
            pools.iter().rfind(|pool| Arc::ptr_eq(&pool.upstream, upstream) && pool.purpose == purpose)
        {
            return pool.clone();
        }
        // A reload makes new upstreams, and nothing will ask for the old ones again.
        pools.retain(|pool| pool.upstream.name != upstream.name || Arc::ptr_eq(&pool.upstream, upstream));
        let may_multiplex = upstream.protocol != Protocol::Http1 && !purpose.upgrade;
        let state = Mutex::new(State { may_multiplex, ..State::default() });
        let pool = Arc::new(Pool {
            upstream: upstream.clone(),
            purpose,
            state,
            dialing: tokio::sync::Mutex::default(),
        });
        pools.push(pool.clone());
        pool
    }

    pub fn sweep(&self) {
        let now = uptime();
        self.0.lock().retain(|pool| {
            let mut state = pool.state.lock();
            state.idle.retain(|link| !link.sender.is_closed() && pool.is_fresh(link.age, now));
            state.shared.retain(|link| !link.sender.is_closed() && pool.is_fresh(link.age, now));
            !state.idle.is_empty() || !state.shared.is_empty() || Arc::strong_count(pool) > 1
        });
    }
}

pub struct Pool {
    upstream: Arc<Upstream>,
    purpose: Purpose,
    state: Mutex<State>,
    /// Held while opening a connection that everyone waiting may be able to share.
    dialing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    idle: Vec<Http1>,
    shared: Vec<Http2>,
    may_multiplex: bool,
    last_failure: Option<(Duration, Failure)>,
}

#[derive(Clone, Copy)]
struct Age {
    opened: Duration,
    used: Duration,
}

struct Http1 {
    sender: http1::SendRequest<Upload>,
    age: Age,
}

#[derive(Clone)]
struct Http2 {
    sender: http2::SendRequest<Upload>,
    /// How many streams it may have. Each stream under way holds a reference to this.
    streams: Arc<AtomicUsize>,
    age: Age,
}

/// The right to one exchange on a connection. Dropping it closes an HTTP/1 connection.
pub struct Lease(Link, Arc<Pool>);

enum Link {
    Http1(Http1),
    Http2(Http2),
}

impl Lease {
    /// Call this once the answer has been read to its end.
    pub fn give_back(self) {
        if let Self(Link::Http1(mut link), pool) = self {
            link.age.used = uptime();
            let mut state = pool.state.lock();
            if state.idle.len() < MOST_IDLE {
                state.idle.push(link);
            }
        }
    }
}

impl Pool {
    /// Sends again only where the first try surely never left, or the method is idempotent.
    pub async fn send(
        self: Arc<Self>,
        head: &Outbound,
        mut upload: Upload,
    ) -> Result<(Response<Incoming>, Lease), Failure> {
        let (whole, progress) = match &upload {
            Upload::Whole(bytes) => (Some(bytes.clone()), None),
            Upload::Stream(_, progress) => (None, Some(progress.clone())),
        };
        let mut tries = 0;
        loop {
            tries += 1;
            // After a failure the other idle connections are suspect too.
            let (mut link, reused) = match self.reuse(tries > 1) {
                Some(link) => (link, true),
                None => (Box::pin(self.open()).await?, false),
            };
            let sending = match &mut link {
                Link::Http1(link) => Either::Left(link.sender.try_send_request(self.for_http1(head, upload))),
                Link::Http2(link) => {
                    Either::Right(link.sender.try_send_request(self.for_http2(head, upload)))
                }
            };
            let mut error: TrySendError<_> = match self.await_answer(sending, progress.as_deref()).await {
                Some(Ok(response)) => return Ok((response, Lease(link, self))),
                Some(Err(error)) => error,
                None => {
                    return Err(progress
                        .and_then(|progress| progress.failure())
                        .map_or(Failure::Silent, Failure::Client));
                }
            };
            if let Some(refusal) = progress.as_ref().and_then(|progress| progress.failure()) {
                return Err(Failure::Client(refusal));
            }
            let unsent = error.take_message().map(Request::into_body);
            let error = error.into_error();
            if let Link::Http2(link) = &link
                && h2_error(&error).is_none_or(|error| !error.is_reset() || was_not_processed(error))
            {
                self.state.lock().shared.retain(|other| !Arc::ptr_eq(&other.streams, &link.streams));
            }
            let may_repeat =
                h2_error(&error).is_some_and(was_not_processed) || reused && head.method.is_idempotent();
            upload = match unsent.or_else(|| whole.clone().filter(|_| may_repeat).map(Upload::Whole)) {
                Some(upload) if tries < MOST_TRIES => upload,
                _ => return Err(Failure::Broken(format!("{:#}", anyhow::Error::new(error)))),
            };
        }
    }

    async fn await_answer<F: Future>(&self, sending: F, progress: Option<&Progress>) -> Option<F::Output> {
        let mut sending = std::pin::pin!(sending);
        let mut time_left = self.upstream.timeout;
        while !time_left.is_zero() {
            match tokio::time::timeout(time_left, sending.as_mut()).await {
                Ok(outcome) => return Some(outcome),
                Err(_) => time_left = progress?.time_left(self.upstream.timeout),
            }
        }
        None
    }

    fn is_fresh(&self, age: Age, now: Duration) -> bool {
        now.saturating_sub(age.opened) < self.upstream.max_connection_age
            && now.saturating_sub(age.used) < self.upstream.idle_timeout
    }

    fn reuse(&self, only_multiplexed: bool) -> Option<Link> {
        let now = uptime();
        let mut state = self.state.lock();
        let has_room = |link: &&mut Http2| {
            let under_way = Arc::strong_count(&link.streams).saturating_sub(2);
            under_way < link.streams.load(Relaxed) && !link.sender.is_closed() && self.is_fresh(link.age, now)
        };
        if let Some(link) = state.shared.iter_mut().find(has_room) {
            link.age.used = now;
            return Some(Link::Http2(link.clone()));
        }
        let ready =
            state.idle.iter().rposition(|link| link.sender.is_ready() && self.is_fresh(link.age, now));
        ready.filter(|_| !only_multiplexed).map(|at| Link::Http1(state.idle.remove(at)))
    }

    async fn open(&self) -> Result<Link, Failure> {
        let asked = uptime();
        let mut turn = None;
        if self.state.lock().may_multiplex {
            turn = Some(self.dialing.lock().await);
            if let Some(link) = self.reuse(true) {
                return Ok(link);
            }
            let state = self.state.lock();
            match &state.last_failure {
                Some((at, failure)) if *at >= asked => return Err(failure.clone()),
                _ => drop(turn.take_if(|_| !state.may_multiplex)),
            }
        }
        let dialed = dial(&self.upstream, self.purpose).await;
        let now = uptime();
        let (age, mut state) = (Age { opened: now, used: now }, self.state.lock());
        let link = match dialed {
            Ok(Dialed::Http1(sender)) => Link::Http1(Http1 { sender, age }),
            Ok(Dialed::Http2(sender, streams)) => {
                let link = Http2 { sender, streams, age };
                state.shared.push(link.clone());
                Link::Http2(link)
            }
            Err(error) => {
                let failure = Failure::Unreachable(format!("{error:#}"));
                state.last_failure = Some((now, failure.clone()));
                return Err(failure);
            }
        };
        state.may_multiplex = matches!(link, Link::Http2(_));
        drop(turn);
        Ok(link)
    }

    fn for_http1(&self, head: &Outbound, upload: Upload) -> Request<Upload> {
        let mut headers = HeaderMap::with_capacity(head.headers.len() + 2);
        headers.insert(HOST, self.upstream.host_header.clone());
        for (name, value) in &head.headers {
            headers.append(name, value.clone());
        }
        if upload.size_hint().exact().is_none() {
            // hyper would otherwise take a GET to have no body.
            headers.insert(TRANSFER_ENCODING, const { HeaderValue::from_static("chunked") });
        }
        if headers.contains_key(TE) {
            headers.insert(CONNECTION, const { HeaderValue::from_static("TE") });
        }
        request(head, head.target.clone().into(), headers, upload)
    }

    fn for_http2(&self, head: &Outbound, upload: Upload) -> Request<Upload> {
        let mut uri = http::uri::Parts::default();
        uri.scheme = Some(self.upstream.scheme.clone());
        uri.authority = Some(self.upstream.authority.clone());
        uri.path_and_query = Some(head.target.clone());
        request(head, Uri::from_parts(uri).unwrap_or_default(), head.headers.clone(), upload)
    }
}

fn request(head: &Outbound, uri: Uri, headers: HeaderMap, upload: Upload) -> Request<Upload> {
    let mut request = Request::new(upload);
    *request.method_mut() = head.method.clone();
    *request.uri_mut() = uri;
    *request.headers_mut() = headers;
    request
}

fn h2_error(error: &hyper::Error) -> Option<&h2::Error> {
    error.source()?.downcast_ref()
}

/// RFC 9113, 8.7: a refused stream, or one beyond the last that a graceful GOAWAY names.
fn was_not_processed(error: &h2::Error) -> bool {
    error.is_remote()
        && (error.reason() == Some(h2::Reason::REFUSED_STREAM)
            || error.is_go_away() && error.reason() == Some(h2::Reason::NO_ERROR))
}
