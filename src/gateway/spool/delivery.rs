//! Sending a request on a route that spools, and finding out what came of it.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use flate2::write::{MultiGzDecoder, ZlibDecoder};
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, HeaderMap, HeaderValue};
use http::{Method, Response};
use tokio::sync::mpsc::UnboundedReceiver;

use super::answer::{self, Answer, MAX_READ, Meaning, Rules, StoredItems, Verdict};
use super::masking;
use super::messages::{Attempt, Delivery, Outcome};
use super::request::IDEMPOTENCY_KEY;
use crate::base::clock::Time;
use crate::gateway::config::spool::RouteSpool;
use crate::gateway::upstream::compress::{self, Trial};
use crate::gateway::upstream::dial::ConnectionKind;
use crate::gateway::upstream::download::Download;
use crate::gateway::upstream::exchange::{self, Outbound, Sent};
use crate::gateway::upstream::failure::Failure;
use crate::gateway::upstream::link::Evidence;
use crate::gateway::upstream::pool::{Pool, Pools};
use crate::gateway::upstream::upload::Payload;
use crate::net::grpc;

/// An answer that only trickles is given up after this many timeouts.
const TIMEOUTS_PER_ANSWER: u32 = 10;
/// How much of an answer a dead letter keeps.
const MAX_KEPT: usize = 16 * 1024;

/// Delivers what the writer hands out, on connections of its own, so that live requests never wait behind the backlog.
pub async fn deliver(mut deliveries: UnboundedReceiver<Delivery>) {
    let mut pools = Pools::default();
    let mut sweep = tokio::time::interval(Duration::from_secs(20));
    loop {
        let Delivery { mut attempt, lease, needs_new_connection, asks_first } = tokio::select! {
            Some(delivery) = deliveries.recv() => delivery,
            _ = sweep.tick() => {
                pools.sweep();
                continue;
            }
        };
        if needs_new_connection {
            pools = Pools::default();
        }
        // The agent's deadline is long past. All other headers stay, since some may be signed.
        Arc::make_mut(&mut attempt.request).headers.remove(grpc::TIMEOUT);
        let pool = attempt.pool(&pools);
        tokio::spawn(async move {
            let outage = if asks_first { attempt.find_outage(pool.clone()).await } else { None };
            let Some(outage) = outage else {
                return lease.settle(attempt.conclude(attempt.send(pool).await).await);
            };
            let mut outcome = attempt.conclude(outage).await;
            // The request itself was not sent, so nothing speaks against it.
            if outcome.meaning.verdict == Verdict::Unanswered {
                outcome.meaning.verdict = Verdict::Outage;
            }
            lease.settle(outcome);
        });
    }
}

impl Attempt {
    pub fn pool(&self, pools: &Pools) -> Arc<Pool> {
        pools.get(
            &self.upstream,
            ConnectionKind {
                anonymous: self.request.is_anonymous,
                upgrade: false,
                grpc: grpc::is_grpc(&self.request.headers),
            },
        )
    }

    pub async fn send(&self, pool: Arc<Pool>) -> Sent {
        let request = &self.request;
        let write_headers = |out: &mut HeaderMap| self.write_headers(out);
        let head = self.outbound(&write_headers);
        if compress::applies(&self.upstream, &request.headers, request.body.len() as u64) {
            let trial = Trial { route: self.pattern_id, has_failed_before: self.has_failed_before };
            return Box::pin(compress::send(pool, &head, request.body.clone(), &self.progress, trial)).await;
        }
        exchange::send(pool, &head, Payload::Whole(request.body.clone()), &self.progress).await
    }

    /// What the answer means, as far as it has been read.
    pub fn meaning(&self, sent: &Sent) -> Meaning {
        let follows_a_doubt = self.progress.was_repeated_in_doubt();
        let failure = match sent {
            Ok(response) => {
                let now = self.upstream.config.dialer.clock.now();
                let mut meaning = read_so_far(response).meaning(&self.request, self.rules(), now);
                let has_expired =
                    |end: &Time| *end <= now && meaning.blames_credential && meaning.verdict.is_refusal();
                if let Some(end) = self.token_ends_at.filter(has_expired) {
                    meaning.why += &format!(", and its token expired at {}", end.whole_secs());
                }
                return Meaning { follows_a_doubt, ..meaning };
            }
            Err(failure) => failure,
        };
        let (verdict, why) = match failure {
            Failure::Unreachable(cause) => (Verdict::Unreachable, cause.clone()),
            Failure::Unreadable(cause) => {
                (Verdict::Unreadable, format!("the cloud's answer cannot be read: {cause}"))
            }
            other => (Verdict::Unanswered, other.cause()),
        };
        Meaning { verdict, why, follows_a_doubt, ..Meaning::default() }
    }

    /// For an acknowledged request. Its failures do not count against the link, or requests that
    /// always fail could take it down for everyone.
    pub async fn conclude(&self, mut sent: Sent) -> Outcome {
        let took = self.progress.elapsed();
        let mut stored_items = StoredItems::default();
        if let Ok(response) = &mut sent
            && let Err(failure) = self.finish(response, &mut stored_items).await
        {
            sent = Err(failure);
        }
        let mut meaning = self.meaning(&sent);
        if meaning.verdict == Verdict::Throttled && stored_items.are_there {
            meaning.verdict =
                if self.rules().ignores_rejects { Verdict::Delivered } else { Verdict::Rejects };
            meaning.why = "the cloud stored some items, and turned others away for load".into();
        }
        let upstream = &self.upstream;
        match meaning.verdict {
            Verdict::Unreachable => {
                upstream.link.note(&upstream.config, Evidence::CouldNotConnect(&meaning.why))
            }
            Verdict::Outage | Verdict::Unanswered => {}
            _ => upstream.link.note(&upstream.config, Evidence::Answered),
        }
        meaning.answer = match &sent {
            Ok(response) if meaning.verdict != Verdict::Delivered => self.excerpt(&read_so_far(response)),
            _ => String::new(),
        };
        Outcome { meaning, took }
    }

    pub fn settings(&self) -> &RouteSpool {
        self.config.for_request(self.pattern_id, &self.request.method)
    }

    fn rules(&self) -> Rules<'_> {
        Rules {
            accept_html: self.settings().accept_html,
            ignores_rejects: !self.settings().looks_for_rejects,
            lends_credential: self.may_be_stripped() && self.upstream.config.own_credential.is_some(),
            queue_statuses: &self.config.queue_statuses,
        }
    }

    fn may_be_stripped(&self) -> bool {
        !self.request.is_anonymous && !self.request.forwards_credential
    }

    fn outbound<'a>(&'a self, write_headers: &'a (dyn Fn(&mut HeaderMap) + Sync)) -> Outbound<'a> {
        let request = &self.request;
        Outbound {
            method: &request.method,
            target: &request.target,
            write_headers,
            strippable: self.may_be_stripped().then_some(&request.places),
            timeout: self.settings().timeout,
        }
    }

    fn write_headers(&self, out: &mut HeaderMap) {
        // Only `Host` can be there already, and it goes first.
        if out.is_empty() {
            *out = self.request.headers.clone();
        } else {
            for (name, value) in &self.request.headers {
                out.append(name, value.clone());
            }
        }
    }

    /// Sends a HEAD in place of the request, and returns its result if that shows the outage to go on.
    async fn find_outage(&self, pool: Arc<Pool>) -> Option<Sent> {
        if grpc::is_grpc(&self.request.headers) {
            return None;
        }
        let write_headers = |out: &mut HeaderMap| {
            self.write_headers(out);
            out.remove(CONTENT_LENGTH);
            out.remove(IDEMPOTENCY_KEY);
        };
        let head = Outbound { method: &Method::HEAD, ..self.outbound(&write_headers) };
        let sent = exchange::send(pool, &head, Payload::Whole(Bytes::new()), &self.progress).await;
        let goes_on = match &sent {
            Ok(response) => {
                answer::is_outage(response.status(), response.headers(), &self.config.queue_statuses)
            }
            Err(failure) => matches!(failure, Failure::Unreachable(_) | Failure::Silent),
        };
        goes_on.then_some(sent)
    }

    /// Reads what is worth reading of the answer. A success counts only once both it and the request are whole.
    async fn finish(
        &self,
        response: &mut Response<Download>,
        stored_items: &mut StoredItems,
    ) -> Result<(), Failure> {
        let longest = self.upstream.config.timeout * TIMEOUTS_PER_ANSWER;
        if response.status().is_success() {
            response.body_mut().finish_upload(MAX_READ).await?;
        }
        let is_success = response.status().is_success();
        let read = async {
            response.body_mut().read_ahead(MAX_READ).await;
            if is_success {
                let mut decoder: Box<dyn Write + Send> =
                    match response.headers().get(CONTENT_ENCODING).map(HeaderValue::as_bytes) {
                        Some(b"gzip" | b"x-gzip") => Box::new(MultiGzDecoder::new(stored_items)),
                        Some(b"deflate") => Box::new(ZlibDecoder::new(stored_items)),
                        _ => Box::new(stored_items),
                    };
                let is_turned_away =
                    read_so_far(response).decoded().is_some_and(|start| answer::are_all_for_load(&start));
                let mut look = |piece: &[u8]| drop(is_turned_away.then(|| decoder.write_all(piece)));
                look(read_so_far(response).body);
                response.body_mut().discard_the_rest(look).await;
            }
        };
        let read = tokio::time::timeout(longest, read).await;
        let failure = read.map_or(Some(Failure::Silent), |()| response.body().ahead()?.failure());
        failure.filter(|_| is_success).map_or(Ok(()), Err)
    }

    /// It is masked before it is cut, so that no half of a credential is left.
    fn excerpt(&self, answer: &Answer<'_>) -> String {
        let mut text = match answer.grpc_status() {
            Some(status) if !status.message.is_empty() => self.request.masked(status.message.as_bytes()),
            _ => self.request.masked(&answer.decoded().unwrap_or_default()),
        };
        if let Some((_, own)) = &self.upstream.config.own_credential {
            // Without its scheme, which the cloud may leave out.
            let own = String::from_utf8_lossy(own.get().as_bytes()).rsplit(' ').next().map(String::from);
            text = masking::mask(&text, own.as_slice());
        }
        text.truncate(text.floor_char_boundary(MAX_KEPT));
        text
    }
}

pub fn read_so_far(response: &Response<Download>) -> Answer<'_> {
    let ahead = response.body().ahead();
    Answer {
        status: response.status(),
        headers: response.headers(),
        trailers: ahead.and_then(|ahead| ahead.trailers.as_ref()),
        body: ahead.map_or(&[], |ahead| &ahead.data),
        is_whole: ahead.is_some_and(|ahead| ahead.is_whole),
    }
}
