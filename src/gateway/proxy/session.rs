//! What the gateway learns from the logins and logouts that pass through it.

use std::time::Duration;

use http::header::CONTENT_TYPE;
use http::request::Parts;
use http::{Method, Response};
use serde_json::Value;

use super::context::RequestContext;
use crate::auth::policy::lockout::LoginAttempt;
use crate::auth::policy::routes::Route;
use crate::auth::policy::verdict::Identity;
use crate::base::clock;
use crate::base::refusal::Refusal;
use crate::base::secret::Digest;
use crate::gateway::spool::answer::Answer;
use crate::gateway::spool::delivery::read_so_far;
use crate::gateway::upstream::download::Download;
use crate::net::web_page::is_page;

const LONGEST_LOGIN_QUEUE: Duration = Duration::from_secs(30);
/// How much of a login's answer is looked at, and for how long.
const PEEK_BYTES: usize = 16 * 1024;
const PEEK_TIME: Duration = Duration::from_secs(1);

enum Login {
    Failed,
    Succeeded,
    /// Such as loading the form, or being shown it again.
    Unclear,
}

impl RequestContext<'_> {
    pub(super) async fn begin_login(&mut self, head: &Parts) -> Result<LoginAttempt, Refusal> {
        let target = [head.method.as_str(), head.uri.path(), head.uri.query().unwrap_or_default()];
        let turn =
            self.gateway.lockout.begin_login(self.address, Digest::number(&target), &self.config.lockout);
        let attempt = tokio::time::timeout(LONGEST_LOGIN_QUEUE, turn).await;
        self.moment = self.gateway.clock.moment();
        attempt.unwrap_or(Err(Refusal::Overloaded("Too many logins from this address are under way.")))
    }

    pub(super) async fn settle_login(
        &self,
        route: &Route,
        head: &Parts,
        attempt: LoginAttempt,
        response: &mut Response<Download>,
    ) {
        if response.status().is_success() {
            let _ = tokio::time::timeout(PEEK_TIME, response.body_mut().read_ahead(PEEK_BYTES)).await;
        }
        match read_login(route, &head.method, &read_so_far(response)) {
            Login::Failed => {
                self.gateway.lockout.login_failed(attempt, &self.config.lockout, clock::uptime())
            }
            Login::Succeeded => self.gateway.lockout.login_succeeded(attempt),
            Login::Unclear => {}
        }
    }

    /// The cloud has ended the caller's session, so its token ends here too.
    pub(super) async fn log_out(&self) {
        if let Some(Identity { caller, .. }) = &self.known
            && let Some(token) = caller.token()
        {
            self.gateway.logouts.add(token.identity, caller.expires_at, self.moment.time).await;
            self.gateway.signals.verdicts_may_differ();
        }
    }
}

fn read_login(route: &Route, method: &Method, answer: &Answer<'_>) -> Login {
    if route.login_failures.iter().flatten().any(|failure| answer.status == *failure) {
        return Login::Failed;
    }
    let Some(body) = answer.decoded().filter(|_| answer.status.is_success()) else { return Login::Unclear };
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&body).trim_ascii_start();
    let json = serde_json::from_slice::<Value>(body).ok();
    let is_labelled_html = answer
        .headers
        .get(CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().to_ascii_lowercase().starts_with(b"text/html"));
    match json {
        Some(json) if json["success"] == false => Login::Failed,
        None if !answer.is_whole && starts_as_a_failure(body) => Login::Failed,
        None if is_labelled_html || is_page(body) || body.starts_with(b"{") || !answer.is_whole => {
            Login::Unclear
        }
        _ if method.is_safe() => Login::Unclear,
        _ => Login::Succeeded,
    }
}

/// A cloud that echoes its input lets a caller make the answer too long to be read whole.
fn starts_as_a_failure(start: &[u8]) -> bool {
    String::from_utf8_lossy(start).replace(char::is_whitespace, "").contains(r#""success":false"#)
}
