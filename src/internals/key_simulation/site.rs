//! One box: the real replica, copy on disk and verdict, with calls in place of sockets.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use futures_util::FutureExt;
use http::Method;

use super::model::{Ask, Model, SCOPES, TENANTS, Tenant, Verdict};
use super::{START, TOKENS};
use crate::auth::identity::credential::Credential;
use crate::auth::identity::logouts::Logouts;
use crate::auth::policy::lockout::Lockout;
use crate::auth::policy::verdict::{self, Facts};
use crate::base::clock::Moment;
use crate::base::refusal::Refusal;
use crate::base::secret::Digest;
use crate::gateway::replica::Source;
use crate::gateway::replica::assembler::{PageAssembler, Update};
use crate::gateway::replica::change::{Change, Kind};
use crate::gateway::replica::copy::{DiskCopy, FeedPosition};
use crate::gateway::replica::page;
use crate::gateway::replica::source::Replica;
use crate::gateway::state::identify::Identifier;
use crate::gateway::state::snapshot::Snapshot;
use crate::internals::{SECRET, Site};

const CONFIG: &str = r#"
listeners = [{ address = "127.0.0.1:0", plaintext = true }]
auth_store = { url = "http://127.0.0.1:1", max_stale = "300d" }
credentials.hash_after = "|"
upstreams.cloud.url = "https://api.example.com"
issuers.sso = { issuer = "https://sso.example.com", audience = ["ingest"], secret_file = "secret" }
routes = [
    { path = "/ingest", keys = { scope = "ingest" }, tokens = { any_tenant = true } },
    { path = "/agent", keys = { scope = "agent" } },
    { path = "/admin", keys = { scope = "admin" } },
]
"#;

/// What all boxes of all seeds share.
pub struct Firmware {
    snapshot: Snapshot,
    logouts: Logouts,
    lockout: Lockout,
    pub tokens: Vec<String>,
    _site: Site,
}

impl Firmware {
    pub fn new() -> Result<Self> {
        let site = Site::new()?;
        let (snapshot, logouts) = (site.load(CONFIG)?, Logouts::open(site.0.path())?);
        let tokens = (0..TOKENS).map(token).collect();
        Ok(Self { snapshot, logouts, lockout: Lockout::default(), tokens, _site: site })
    }
}

fn token(number: usize) -> String {
    let claims = serde_json::json!({
        "iss": "https://sso.example.com", "aud": "ingest", "iat": START.secs() - 60, "exp": u32::MAX,
        "jti": format!("t{number}"), "sub": format!("u{}", number % 2),
    });
    let signed =
        [r#"{"alg":"HS256"}"#, &claims.to_string()].map(|part| URL_SAFE_NO_PAD.encode(part)).join(".");
    let key = aws_lc_rs::hmac::Key::new(aws_lc_rs::hmac::HMAC_SHA256, SECRET.as_bytes());
    format!("{signed}.{}", URL_SAFE_NO_PAD.encode(aws_lc_rs::hmac::sign(&key, signed.as_bytes())))
}

pub struct Gateway {
    pub token: Digest,
    snapshot: Snapshot,
    pub replica: Arc<Replica>,
    pub assembler: PageAssembler,
    copy: DiskCopy,
    /// The model and the box's tenants, as of the last whole answer. Absent while its copy is known to be wrong.
    pub heard: Option<(Model, Vec<Tenant>)>,
    /// By the laws, an unknown key may be a good one.
    pub is_in_doubt: bool,
}

/// What came of a page.
pub enum Taken {
    Part,
    Whole,
    /// The records differ from the store's digest.
    Differs,
}

impl Gateway {
    pub fn new(firmware: &Firmware, token: Digest, state_dir: &Path) -> Result<Self> {
        std::fs::create_dir(state_dir)?;
        let mut gateway = Self {
            token,
            snapshot: firmware.snapshot.clone(),
            replica: Arc::default(),
            assembler: PageAssembler::default(),
            copy: DiskCopy::in_folder(state_dir),
            heard: None,
            is_in_doubt: true,
        };
        gateway.restart()?;
        Ok(gateway)
    }

    pub fn restart(&mut self) -> Result<()> {
        let Source::Feed(_, replica) = &mut self.snapshot.records else { bail!("it follows no feed") };
        *replica = Arc::default();
        (self.replica, self.assembler, self.is_in_doubt) = (replica.clone(), PageAssembler::default(), true);
        if let Some((tables, position)) = self.copy.load("")? {
            self.replica.restore(tables, &position);
            self.assembler = PageAssembler::from_cursor(position.cursor);
        }
        Ok(())
    }

    /// Loses a working key, or brings a revoked one back, while the box is off.
    pub fn alter_copy(&mut self, secret: &str) -> Result<()> {
        let Some((tables, position)) = self.copy.load("")? else { return Ok(()) };
        let Some(mut key) = tables.keys().find(|key| key.sha256 == Digest::of(secret)) else { return Ok(()) };
        let change = if std::mem::take(&mut key.revoked) {
            Change::Key(key)
        } else {
            Change::Remove(Kind::Key, key.id)
        };
        self.copy.update(&[change], &position)?;
        self.heard = None;
        self.restart()
    }

    pub fn lose_page(&mut self) {
        self.assembler.interrupted();
        self.replica.lose_touch("the link is down".into());
        self.is_in_doubt = true;
    }

    /// As the feed's follower does.
    pub fn take(&mut self, body: &str, now: Moment) -> Result<Taken> {
        let page = page::parse(body.as_bytes())?;
        let notes = page.notes.clone();
        let update = self.assembler.take(page, &self.replica.tables.load(), u64::MAX)?;
        let position = FeedPosition {
            feed: String::new(),
            cursor: self.assembler.cursor.clone(),
            synced_at: now.time,
            has_all_fields: true,
            gateway_name: None,
        };
        match &update {
            Update::Partial | Update::Unchanged => {}
            Update::Changes(changes) => self.copy.update(changes, &position)?,
            Update::Everything(tables) => self.copy.replace(tables, &position)?,
        }
        if self.replica.take(update, notes, now) {
            self.assembler.distrust_records();
            return Ok(Taken::Differs);
        }
        Ok(if self.assembler.is_partial() { Taken::Part } else { Taken::Whole })
    }

    pub fn judge(
        &self,
        firmware: &Firmware,
        credential: &Credential<'_>,
        ask: Ask,
        now: Moment,
    ) -> Result<Judged> {
        let address = [10, 0, ask.network as u8, 1].into();
        let config = &self.snapshot.config;
        let route = config.routes.select(&format!("/{}", SCOPES[ask.scope]), None, &Method::POST)?;
        let Firmware { logouts, lockout, .. } = firmware;
        let identifier = Identifier {
            snapshot: &self.snapshot,
            logouts,
            lockout,
            clock: &config.dialer.clock,
            address,
            now,
        };
        let known = identifier.identify(credential, route, None).now_or_never().context("it waited")?;
        Ok(known.and_then(|known| {
            verdict::judge(&Facts {
                access: &route.access,
                known: &known,
                query: None,
                address,
                now: now.time,
            })?;
            Ok(TENANTS.iter().position(|tenant| known.caller.grant.tenant.as_deref() == Some(tenant)))
        }))
    }
}

/// With the tenant that the cloud would be told.
pub type Judged = Result<Option<Tenant>, Refusal>;

pub fn verdict_of(judged: &Judged) -> Verdict {
    match judged.as_ref().map_err(|refusal| refusal.status().as_u16()) {
        Ok(tenant) => Verdict::Admitted(tenant.unwrap_or(Tenant::MAX)),
        Err(401) => Verdict::Denied,
        Err(503) => Verdict::CannotTell,
        Err(_) => Verdict::Forbidden,
    }
}
