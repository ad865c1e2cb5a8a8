//! One request to the cloud: sending it, waiting for the answer, and when to try again.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, HOST, TE, TRANSFER_ENCODING};
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, Request, Response, Uri};
use hyper::body::{Body, Frame, Incoming, SizeHint};

use super::dial::Purpose;
use super::failure::Failure;
use super::pool::{Connection, Http1, Pool, Pools};
use super::upload::{Progress, Upload};
use super::{Upstream, http2};
use crate::net::confirmed::Confirmed;
use crate::net::server::BoxError;

const MAX_TRIES: usize = 3;

/// A request's head. Its headers are written anew for each try, which spares the usual case a copy.
pub struct Outbound<'a> {
    pub method: &'a Method,
    pub target: &'a PathAndQuery,
    pub write_headers: &'a (dyn Fn(&mut HeaderMap) + Sync),
}

enum SendError {
    Silent,
    NotSent(String, Option<Upload>),
    MaybeSent(String),
}

/// Sends again only where the first try surely never left, or the method is idempotent.
pub async fn send(
    pool: Arc<Pool>,
    head: &Outbound<'_>,
    mut upload: Upload,
) -> Result<Response<Download>, Failure> {
    let (whole, progress) = match &upload {
        Upload::Whole(bytes) => (Some(bytes.clone()), None),
        Upload::Stream(_, progress) | Upload::Sliced(_, progress) => (None, Some(progress.clone())),
    };
    let mut tries = 0;
    loop {
        tries += 1;
        // After a failure the other idle connections are suspect too.
        let (connection, reused) = match pool.reuse(tries > 1) {
            Some(connection) => (connection, true),
            None => (Box::pin(pool.open()).await?, false),
        };
        let outcome = match connection {
            Connection::Http1(connection) => {
                over_http1(&pool, connection, head, upload, progress.as_deref()).await
            }
            Connection::Http2(connection) => {
                over_http2(&pool.upstream, connection, head, upload, progress.as_deref()).await
            }
        };
        let error = match outcome {
            Ok(response) => return Ok(response),
            Err(error) => error,
        };
        if let Some(refusal) = progress.as_ref().and_then(|progress| progress.failure()) {
            return Err(Failure::Client(refusal));
        }
        let copy = whole.clone().map(Upload::Whole);
        let (cause, again) = match error {
            SendError::Silent => return Err(Failure::Silent),
            SendError::NotSent(cause, returned) => (cause, returned.or(copy)),
            SendError::MaybeSent(cause) => (cause, copy.filter(|_| reused && head.method.is_idempotent())),
        };
        upload = again.filter(|_| tries < MAX_TRIES).ok_or(Failure::Broken(cause))?;
    }
}

/// Asks an upstream for the head of `/` on a new connection, as a request would reach it.
pub async fn probe(upstream: &Arc<Upstream>) -> anyhow::Result<Response<()>> {
    let pool = Pools::default().get(upstream, Purpose { anonymous: false, upgrade: false });
    let head =
        Outbound { method: &Method::HEAD, target: &PathAndQuery::from_static("/"), write_headers: &|_| {} };
    let sent = send(pool, &head, Upload::Whole(Bytes::new())).await;
    sent.map(|answer| answer.map(drop)).map_err(|failure| anyhow::anyhow!(failure.cause()))
}

async fn over_http1(
    pool: &Arc<Pool>,
    mut connection: Http1,
    head: &Outbound<'_>,
    upload: Upload,
    progress: Option<&Progress>,
) -> Result<Response<Download>, SendError> {
    let sending = pin!(connection.sender.try_send_request(for_http1(head, &pool.upstream, upload)));
    match await_answer(sending, &pool.upstream, progress).await? {
        Ok(response) => Ok(response.map(|body| Download::Http1(body, Some((connection, pool.clone()))))),
        Err(mut error) => {
            let returned = error.take_message().map(Request::into_body);
            let cause = format!("{:#}", anyhow::Error::new(error.into_error()));
            Err(if returned.is_some() {
                SendError::NotSent(cause, returned)
            } else {
                SendError::MaybeSent(cause)
            })
        }
    }
}

async fn over_http2(
    upstream: &Upstream,
    connection: Arc<http2::Connection>,
    head: &Outbound<'_>,
    upload: Upload,
    progress: Option<&Progress>,
) -> Result<Response<Download>, SendError> {
    let sent = connection.send(for_http2(head, upstream), upload);
    let (mut answer, stream) =
        sent.map_err(|(error, upload)| SendError::NotSent(error.to_string(), Some(upload)))?;
    match await_answer(Pin::new(&mut answer), upstream, progress).await? {
        Ok(response) => {
            let length =
                response.headers().get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
            Ok(response.map(|body| Download::Http2(Confirmed::new(stream.into_download(body, length)))))
        }
        Err(error) => {
            stream.failed(&error);
            let cause = error.to_string();
            Err(if http2::was_not_processed(&error) {
                SendError::NotSent(cause, None)
            } else {
                SendError::MaybeSent(cause)
            })
        }
    }
}

async fn await_answer<F: Future>(
    mut answer: Pin<&mut F>,
    upstream: &Upstream,
    progress: Option<&Progress>,
) -> Result<F::Output, SendError> {
    let mut time_left = upstream.config.timeout;
    while !time_left.is_zero() {
        match tokio::time::timeout(time_left, answer.as_mut()).await {
            Ok(outcome) => return Ok(outcome),
            Err(_) => time_left = progress.ok_or(SendError::Silent)?.time_left(upstream.config.timeout),
        }
    }
    Err(SendError::Silent)
}

fn for_http1(head: &Outbound<'_>, upstream: &Upstream, upload: Upload) -> Request<Upload> {
    let mut request = bare(head, head.target.clone().into());
    let headers = request.headers_mut();
    headers.reserve(16);
    headers.insert(HOST, upstream.config.host_header.clone());
    (head.write_headers)(headers);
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

fn for_http2(head: &Outbound<'_>, upstream: &Upstream) -> Request<()> {
    let mut uri = http::uri::Parts::default();
    uri.scheme = Some(upstream.config.scheme.clone());
    uri.authority = Some(upstream.config.authority.clone());
    uri.path_and_query = match head.target.as_str() {
        query if query.starts_with('?') => format!("/{query}").parse().ok(),
        _ => Some(head.target.clone()),
    };
    let mut request = bare(head, Uri::from_parts(uri).unwrap_or_default());
    (head.write_headers)(request.headers_mut());
    request
}

fn bare(head: &Outbound<'_>, uri: Uri) -> Request<()> {
    let mut request = Request::new(());
    *request.method_mut() = head.method.clone();
    *request.uri_mut() = uri;
    request
}

/// An answer's body. An HTTP/1 connection goes back to its pool once this has been read to its end.
pub enum Download {
    Http1(Incoming, Option<(Http1, Arc<Pool>)>),
    Http2(Confirmed<http2::Download>),
}

impl Download {
    /// For a connection that now speaks another protocol.
    pub fn keep_connection_out_of_pool(&mut self) {
        if let Self::Http1(_, lease) = self {
            *lease = None;
        }
    }

    fn give_back(&mut self) {
        if let Self::Http1(_, lease) = self
            && let Some((connection, pool)) = lease.take()
        {
            pool.give_back(connection);
        }
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let next = match &mut *self {
            Self::Http1(body, _) => ready!(Pin::new(body).poll_frame(cx)).transpose()?,
            // As text, or hyper would pass the cloud's reset code on, and some mean "ended well".
            Self::Http2(body) => {
                return Pin::new(body).poll_frame(cx).map_err(|error| error.to_string().into());
            }
        };
        if next.as_ref().is_none_or(Frame::is_trailers) {
            self.give_back();
        }
        Poll::Ready(next.map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Http1(body, _) => body.is_end_stream(),
            Self::Http2(body) => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Http1(body, _) => body.size_hint(),
            Self::Http2(body) => body.size_hint(),
        }
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        if matches!(self, Self::Http1(body, _) if body.is_end_stream()) {
            self.give_back();
        }
    }
}
