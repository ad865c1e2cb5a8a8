//! HTTP/1.1 to the cloud.

use std::error::Error;
use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderName, Request, Response};
use hyper::body::Incoming;
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::task::AbortHandle;

use super::failure::{Failure, SendError};
use super::progress::Progress;
use super::read_on::ReadOn;
use super::upload::Upload;
use super::watch::Watch;
use crate::net::headers::items;
use crate::net::meter::Meter;
use crate::net::tcp::Socket;

const KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");

pub struct Connection {
    pub sender: SendRequest<Upload>,
    pub meter: Arc<Meter>,
    task: AbortHandle,
    is_in_mid_exchange: bool,
    /// How long it can safely sit idle, if the cloud has said when it closes.
    pub max_idle: Option<Duration>,
}

impl Connection {
    pub async fn open(socket: Box<dyn Socket>, meter: Arc<Meter>) -> hyper::Result<Self> {
        // RFC 9112, 5.1 and 5.2: a proxy mends these two in an answer.
        let (sender, connection) = Builder::new()
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .writev(false)
            .title_case_headers(true)
            .max_buf_size(64 * 1024)
            .handshake(TokioIo::new(ReadOn::new(socket, meter.clone())))
            .await?;
        let task = tokio::spawn(connection.with_upgrades()).abort_handle();
        Ok(Self { sender, meter, task, is_in_mid_exchange: false, max_idle: None })
    }

    /// The request has been written and the answer read, both to their ends.
    pub(super) fn end_exchange(&mut self) {
        self.is_in_mid_exchange = false;
    }

    pub(super) async fn send(
        &mut self,
        request: Request<Upload>,
        watch: &mut Watch,
        progress: &Progress,
    ) -> Result<Response<Incoming>, SendError> {
        let start = self.meter.written();
        self.is_in_mid_exchange = true;
        let mut answer = pin!(self.sender.try_send_request(request));
        let head = poll_fn(|cx| watch.poll_head(cx, answer.as_mut(), progress, 0));
        let mut error = match head.await {
            Some(Ok(response)) => {
                self.max_idle = max_idle(response.headers()).or(self.max_idle);
                return Ok(response);
            }
            Some(Err(error)) => error,
            None => return Err(SendError::Final(Failure::Silent)),
        };
        let was_returned = error.take_message().is_some();
        let error = error.into_error();
        // A close acknowledges whatever has arrived, so this one left before the request got there.
        let crossed_a_close = is_close(&error) && self.meter.delivered() <= start;
        let is_unreadable = error.is_parse();
        let cause = format!("{:#}", anyhow::Error::new(error));
        Err(if was_returned || crossed_a_close {
            SendError::NotProcessed(cause)
        } else if is_unreadable {
            SendError::Final(Failure::Unreadable(cause))
        } else {
            SendError::MaybeProcessed(cause)
        })
    }
}

impl Drop for Connection {
    /// hyper would wait for ever to write what it holds to a cloud that has stopped reading.
    fn drop(&mut self) {
        if self.is_in_mid_exchange {
            self.task.abort();
        }
    }
}

/// With or without TLS's own goodbye, but not a reset.
fn is_close(error: &hyper::Error) -> bool {
    let cause = error.source().and_then(|cause| cause.downcast_ref::<io::Error>());
    error.is_incomplete_message() || cause.is_some_and(|cause| cause.kind() == io::ErrorKind::UnexpectedEof)
}

/// From `Keep-Alive: timeout=5`, less the time that a request may need to get there.
fn max_idle(headers: &HeaderMap) -> Option<Duration> {
    let seconds = items(headers, KEEP_ALIVE).find_map(|item| item.strip_prefix(b"timeout="))?;
    let announced = Duration::from_secs(str::from_utf8(seconds).ok()?.parse().ok()?);
    Some(announced.saturating_sub(Duration::from_secs(2)).max(announced / 2))
}
