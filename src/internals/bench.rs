//! The work that `benches/micro.rs` times.

use std::fmt::Write;
use std::net::Ipv4Addr;
use std::sync::Arc;

use anyhow::Result;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use futures_util::FutureExt;
use futures_util::future::try_join_all;
use http::Method;
use tokio::sync::mpsc::UnboundedReceiver;

use super::{CONFIG, SECRET, Site};
use crate::auth::identity::credential::Credential;
use crate::auth::identity::logouts::Logouts;
use crate::auth::policy::limit_check::LimitCheck;
use crate::auth::policy::lockout::Lockout;
use crate::auth::policy::verdict::{self, Facts};
use crate::base::refusal::Refusal;
use crate::base::secret::Digest;
use crate::gateway::spool::entry::{Lane, State};
use crate::gateway::spool::request::QueuedRequest;
use crate::gateway::spool::{Delivery, NewRequest, Spool};
use crate::gateway::state::identify::Identifier;
use crate::gateway::state::snapshot::Snapshot;
use crate::net::server::RequestId;

/// A gateway without its sockets, whose keys are `key-0`, `key-1` and so on.
pub struct Core {
    snapshot: Snapshot,
    logouts: Logouts,
    lockout: Lockout,
    spool: Spool,
    _deliveries: UnboundedReceiver<Delivery>,
    _site: Site,
}

impl Core {
    pub fn new(keys: usize) -> Result<Self> {
        let site = Site::new()?;
        let mut records = "tenants = [{ id = 'acme', status = 'active' }]\n".to_owned();
        for number in 0..keys {
            let hash = Digest::of(format!("key-{number}"));
            writeln!(records, "[[keys]]\nid = 'k{number}'\nsha256 = '{hash}'\ntenant = 'acme'")?;
        }
        site.write("records.toml", &records)?;
        let snapshot = site.load(CONFIG)?;
        let config = &snapshot.config;
        crate::base::files::create_folder(&config.state_dir, 0o700)?;
        let (spool, deliveries) =
            Spool::start(&config.state_dir, &config.spool, &snapshot.upstreams.0, &config.dialer.clock)?;
        let logouts = Logouts::open(&config.state_dir)?;
        let lockout = Lockout::default();
        Ok(Self { snapshot, logouts, lockout, spool, _deliveries: deliveries, _site: site })
    }

    /// A JWT that [`Self::judge`] admits.
    pub fn token(subject: usize) -> String {
        let claims = serde_json::json!({
            "iss": "https://sso.example.com", "aud": "ingest", "exp": u32::MAX,
            "sub": subject, "tenant_id": "acme", "role": "operator",
        });
        let signed =
            [r#"{"alg":"HS256"}"#, &claims.to_string()].map(|part| URL_SAFE_NO_PAD.encode(part)).join(".");
        let key = aws_lc_rs::hmac::Key::new(aws_lc_rs::hmac::HMAC_SHA256, SECRET.as_bytes());
        format!("{signed}.{}", URL_SAFE_NO_PAD.encode(aws_lc_rs::hmac::sign(&key, signed.as_bytes())))
    }

    /// Route, credential, verdict and limit, for a post with this Bearer.
    pub fn judge(&self, bearer: &str) -> Result<(), Refusal> {
        let address = Ipv4Addr::LOCALHOST.into();
        let now = self.snapshot.config.dialer.clock.moment();
        let route = self.snapshot.config.routes.select("/api/v1/ingest", None, &Method::POST)?;
        let identifier = Identifier {
            snapshot: &self.snapshot,
            logouts: &self.logouts,
            lockout: &self.lockout,
            clock: &self.snapshot.config.dialer.clock,
            address,
            now,
        };
        let credential = Credential::new(bearer.as_bytes(), true);
        let known = identifier
            .identify(&credential, route, None)
            .now_or_never()
            .ok_or(Refusal::Overloaded("It waited."))??;
        verdict::judge(&Facts { access: &route.access, known: &known, query: None, address, now: now.time })?;
        LimitCheck {
            limiters: &self.snapshot.limiters,
            limits: &route.limits,
            known: Some(&known),
            address,
            now: now.uptime,
        }
        .spend(|_| {})?;
        Ok(())
    }

    /// Queues this many requests at once, and returns when all are synced to disk.
    pub async fn queue(&self, count: usize, body: &'static [u8]) -> Result<()> {
        let keep = |_| {
            self.spool.keep(NewRequest {
                lane: Lane { route: "/api/v1/ingest".into(), ..Lane::default() },
                id: RequestId::next().text().into(),
                queued_at: self.snapshot.config.dialer.clock.now(),
                state: State::default(),
                request: Arc::new(QueuedRequest::post("/api/v1/ingest", body.into())),
                patient_agent: None,
                is_leased: false,
            })
        };
        try_join_all((0..count).map(keep)).await?;
        Ok(())
    }
}
