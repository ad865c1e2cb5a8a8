//! What a finished request tells about its agent.

use std::time::Duration;

use http::header::LOCATION;
use http::request::Parts;
use http::{HeaderMap, Response, StatusCode};

use super::context::RequestContext;
use super::log::without_secrets;
use crate::auth::policy::caller::Caller;
use crate::auth::policy::routes::Route;
use crate::base::refusal::Refusal;
use crate::gateway::activity::agents::AgentEvent;
use crate::gateway::spool::answer::is_outage;

/// For a request that the cloud answered, or that was queued.
pub(super) fn note_answer(context: &RequestContext<'_>, head: &Parts, status: StatusCode) {
    let Some(known) = &context.known else { return };
    let event = match status.as_u16() {
        // The agent is alive, and the link has a warning of its own.
        _ if head.method.is_safe()
            && is_outage(status, &HeaderMap::new(), &context.config.spool.queue_statuses) =>
        {
            AgentEvent::Heartbeat
        }
        ..400 if head.method.is_safe() => AgentEvent::Heartbeat,
        ..400 if !is_moved(status) || !known.caller.is_api_key() => AgentEvent::Reading,
        _ => AgentEvent::CloudRefused(status),
    };
    note(context, head, &known.caller, event);
}

impl RequestContext<'_> {
    /// Keeps count of the readings that the cloud turns away, where the agent gets that answer.
    pub(super) fn note_reading<B>(&self, route: &Route, head: &Parts, response: &Response<B>) {
        let (routes, status) = (&self.gateway.refusing_routes, response.status());
        if head.method.is_safe() || !self.known.as_ref().is_some_and(|known| known.caller.is_api_key()) {
            return;
        }
        if status.is_success() {
            routes.note_success(&route.pattern);
        } else if is_moved(status) || status.is_client_error() && status != StatusCode::TOO_MANY_REQUESTS {
            let location = response.headers().get(LOCATION).and_then(|location| location.to_str().ok());
            let answer = || match location.and_then(|location| location.split(['?', '#']).next()) {
                Some(place) => format!("{status}, to {}", without_secrets(place)),
                None => status.to_string(),
            };
            routes.note_refusal(&route.pattern, answer, self.moment.uptime);
        }
    }
}

/// Unlike 303, these say that the request was not dealt with.
fn is_moved(status: StatusCode) -> bool {
    matches!(status.as_u16(), 301 | 302 | 307 | 308)
}

pub(super) fn note_refusal(context: &RequestContext<'_>, head: &Parts, refusal: &Refusal) {
    let detail = || match refusal {
        Refusal::NoRoute | Refusal::MethodNotAllowed { .. } | Refusal::BadPath { .. } => {
            let why = if matches!(refusal, Refusal::BadPath { .. }) {
                "That path could be read in two ways.".into()
            } else {
                refusal.detail()
            };
            format!(
                "It sends {} {}. {why}",
                without_secrets(head.method.as_str()),
                without_secrets(head.uri.path())
            )
        }
        _ => refusal.to_string(),
    };
    let agents = &context.gateway.agents;
    if let Some(known) = &context.known {
        let is_link_down = matches!(refusal, Refusal::UpstreamUnreachable | Refusal::UpstreamTimeout);
        let event = if is_link_down && head.method.is_safe() {
            AgentEvent::Heartbeat
        } else {
            AgentEvent::Refusal(refusal.code(), &detail)
        };
        return note(context, head, &known.caller, event);
    }
    if context.route.is_some_and(|route| route.is_public()) || !agents.strays.may_look(context.moment.uptime)
    {
        return;
    }
    let credential =
        context.config.credentials.find(&head.headers, head.uri.query(), usize::MAX).ok().flatten();
    let identifier = context.gateway.identifier(context.snapshot, context.address, context.moment);
    match credential.as_ref().and_then(|credential| identifier.owner(credential)) {
        Some(caller) => agents.note(
            &caller,
            AgentEvent::Refusal(refusal.code(), &detail),
            context.address,
            context.moment,
        ),
        None => {
            let key = credential.as_ref().map_or(&[][..], |credential| &credential.text);
            agents.strays.note(context.address, key, refusal.code(), detail(), context.moment.time);
        }
    }
}

fn note(context: &RequestContext<'_>, head: &Parts, caller: &Caller, event: AgentEvent<'_>) {
    if caller.grant.is_vouched {
        recheck_vouched(context, head, event);
    } else {
        context.snapshot.records.note_use(caller, context.moment.time);
    }
    context.gateway.agents.note(caller, event, context.address, context.moment);
}

/// Has the cloud confirm the key again once that is due, and at once if the cloud seems to have changed its mind.
fn recheck_vouched(context: &RequestContext<'_>, head: &Parts, event: AgentEvent<'_>) {
    let Some(verifier) = &context.snapshot.verifier else { return };
    let Ok(Some(credential)) = context.config.credentials.find(&head.headers, head.uri.query(), usize::MAX)
    else {
        return;
    };
    let age = match event {
        AgentEvent::CloudRefused(status) if matches!(status.as_u16(), 401..=403) => Duration::ZERO,
        // The cloud's answers to queued requests come when the key is no longer at hand.
        _ if context.is_queued => verifier.config.every.min(Duration::from_secs(30)),
        _ => verifier.config.every,
    };
    verifier.recheck_if_older(age, &credential, head, context.moment);
}
