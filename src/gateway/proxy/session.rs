//! What the gateway learns from the logins and logouts that pass through it.

use std::time::Duration;

use http::StatusCode;

use super::context::RequestContext;
use crate::auth::policy::lockout::LoginAttempt;
use crate::auth::policy::routes::Route;
use crate::auth::policy::verdict::Identity;
use crate::base::clock;
use crate::base::refusal::Refusal;

const LONGEST_LOGIN_QUEUE: Duration = Duration::from_secs(30);

impl RequestContext<'_> {
    pub(super) async fn begin_login(&mut self, route: &Route) -> Result<LoginAttempt, Refusal> {
        let turn = self.gateway.lockout.begin_login(self.address, route.pattern.id, &self.config.lockout);
        let attempt = tokio::time::timeout(LONGEST_LOGIN_QUEUE, turn).await;
        self.moment = self.gateway.clock.moment();
        attempt.unwrap_or(Err(Refusal::Overloaded("Too many logins from this address are under way.")))
    }

    pub(super) fn settle_login(&self, route: &Route, attempt: LoginAttempt, status: StatusCode) {
        if route.login_failures.iter().flatten().any(|failure| status == *failure) {
            self.gateway.lockout.login_failed(attempt, &self.config.lockout, clock::uptime());
        } else if status.is_success() {
            self.gateway.lockout.login_succeeded(attempt);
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
