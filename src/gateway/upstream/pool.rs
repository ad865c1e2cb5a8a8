//! One worker's connections to the cloud. Its locks are never contended.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::dial::{ConnectionKind, Dialed, dial};
use super::failure::Failure;
use super::{Upstream, http1, http2};
use crate::base::clock::uptime;
use crate::gateway::config::upstream::Protocol;
use crate::net::meter::Meter;
use crate::net::tls::trouble;

const MAX_IDLE: usize = 256;

#[derive(Default)]
pub struct Pools(Mutex<Vec<Arc<Pool>>>);

impl Pools {
    pub fn get(&self, upstream: &Arc<Upstream>, mut kind: ConnectionKind) -> Arc<Pool> {
        kind.anonymous =
            kind.anonymous && upstream.config.tls.as_ref().is_some_and(|tls| tls.get().identified.is_some());
        // Without TLS nothing negotiates the protocol, and gRPC needs HTTP/2.
        kind.grpc &= upstream.config.tls.is_none() && upstream.config.protocol == Protocol::Auto;
        let mut pools = self.0.lock();
        if let Some(pool) =
            pools.iter().rfind(|pool| Arc::ptr_eq(&pool.upstream, upstream) && pool.kind == kind)
        {
            return pool.clone();
        }
        // A reload makes new upstreams, and nothing will ask for the old ones again.
        let unedited = pools
            .iter()
            .find(|pool| Arc::ptr_eq(&pool.upstream.edition, &upstream.edition) && pool.kind == kind);
        let kept = unedited.map(|pool| pool.state.clone());
        pools.retain(|pool| {
            pool.upstream.config.name != upstream.config.name
                || Arc::ptr_eq(&pool.upstream.edition, &upstream.edition) && pool.kind != kind
        });
        let protocol = match kind {
            ConnectionKind { upgrade: true, .. } => Protocol::Http1,
            ConnectionKind { grpc: true, .. } => Protocol::Http2,
            _ => upstream.config.protocol,
        };
        let state = kept.unwrap_or_else(|| {
            Mutex::new(State { protocol, may_multiplex: protocol != Protocol::Http1, ..State::default() })
                .into()
        });
        let pool = Arc::new(Pool {
            upstream: upstream.clone(),
            kind,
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
            state.idle.retain(|idle| !idle.connection.sender.is_closed() && pool.is_usable(idle, now));
            state.shared.retain(|(connection, age)| !connection.is_retired() && pool.is_fresh(*age, now));
            !state.idle.is_empty() || !state.shared.is_empty() || Arc::strong_count(pool) > 1
        });
    }
}

pub struct Pool {
    pub upstream: Arc<Upstream>,
    kind: ConnectionKind,
    state: Arc<Mutex<State>>,
    /// Held while opening a connection that everyone waiting may be able to share.
    dialing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    idle: Vec<Http1>,
    shared: Vec<(Arc<http2::Connection>, Age)>,
    protocol: Protocol,
    may_multiplex: bool,
    last_failure: Option<(Duration, Failure)>,
}

#[derive(Clone, Copy)]
struct Age {
    opened: Duration,
    used: Duration,
}

pub(super) struct Http1 {
    pub connection: http1::Connection,
    age: Age,
}

pub(super) enum Connection {
    Http1(Http1),
    Http2(Arc<http2::Connection>),
}

impl Connection {
    pub fn meter(&self) -> &Arc<Meter> {
        match self {
            Self::Http1(leased) => &leased.connection.meter,
            Self::Http2(connection) => &connection.meter,
        }
    }
}

impl Pool {
    /// Takes back a connection whose answer has been read to its end.
    pub(super) fn give_back(&self, mut idle: Http1) {
        idle.age.used = uptime();
        let mut state = self.state.lock();
        if state.idle.len() < MAX_IDLE {
            state.idle.push(idle);
        }
    }

    /// For a cloud that says HTTP_1_1_REQUIRED. It lasts for as long as this pool is in use.
    pub(super) fn fall_back_to_http1(&self) {
        let mut state = self.state.lock();
        state.protocol = Protocol::Http1;
        state.may_multiplex = false;
        state.shared.clear();
    }

    pub(super) fn reuse(&self) -> Option<Connection> {
        self.reuse_multiplexed().or_else(|| {
            let now = uptime();
            let mut state = self.state.lock();
            let at = state
                .idle
                .iter()
                .rposition(|idle| idle.connection.sender.is_ready() && self.is_usable(idle, now))?;
            Some(Connection::Http1(state.idle.remove(at)))
        })
    }

    pub(super) fn reuse_multiplexed(&self) -> Option<Connection> {
        let now = uptime();
        for (connection, age) in &mut self.state.lock().shared {
            if !connection.is_retired() && self.is_fresh(*age, now) && connection.has_room() {
                age.used = now;
                return Some(Connection::Http2(connection.clone()));
            }
        }
        None
    }

    pub(super) async fn open(&self) -> Result<Connection, Failure> {
        let asked = uptime();
        let mut turn = None;
        if self.state.lock().may_multiplex {
            turn = Some(self.dialing.lock().await);
            self.await_settings().await;
            if let Some(connection) = self.reuse_multiplexed() {
                return Ok(connection);
            }
            let state = self.state.lock();
            match &state.last_failure {
                Some((at, failure)) if *at >= asked => return Err(failure.clone()),
                _ if !state.may_multiplex => turn = None,
                _ => {}
            }
        }
        let protocol = self.state.lock().protocol;
        let dialed = dial(&self.upstream, self.kind, protocol).await;
        let now = uptime();
        let age = Age { opened: now, used: now };
        let mut state = self.state.lock();
        let connection = match dialed {
            Ok(Dialed::Http1(connection)) => Connection::Http1(Http1 { connection, age }),
            Ok(Dialed::Http2(connection)) => {
                state.shared.push((connection.clone(), age));
                Connection::Http2(connection)
            }
            Err(error) => {
                let failure = Failure::Unreachable(format!("{error:#}{}", trouble::with_a_server(&error)));
                state.last_failure = Some((now, failure.clone()));
                return Err(failure);
            }
        };
        state.may_multiplex = matches!(connection, Connection::Http2(_));
        drop(turn);
        Ok(connection)
    }

    /// The newest connection may turn out to have room, once the cloud has said how many streams it takes.
    async fn await_settings(&self) {
        let Some((newest, age)) =
            self.state.lock().shared.last().map(|(connection, age)| (connection.settings_known(), *age))
        else {
            return;
        };
        let left = (age.opened + self.upstream.config.connect_timeout).saturating_sub(uptime());
        if tokio::time::timeout(left, newest).await.is_err() {
            let failure = Failure::Unreachable("it does not answer in HTTP/2".into());
            let mut state = self.state.lock();
            state.shared.retain(|(_, own)| own.opened != age.opened);
            state.last_failure = Some((uptime(), failure));
        }
    }

    fn is_fresh(&self, age: Age, now: Duration) -> bool {
        now.saturating_sub(age.opened) < self.upstream.config.max_connection_age
            && now.saturating_sub(age.used) < self.upstream.config.idle_timeout
    }

    fn is_usable(&self, Http1 { connection, age }: &Http1, now: Duration) -> bool {
        self.is_fresh(*age, now) && connection.max_idle.is_none_or(|max| now.saturating_sub(age.used) < max)
    }
}
