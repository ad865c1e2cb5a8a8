//! One worker's connections to the cloud. Its locks are never contended.

use std::sync::Arc;
use std::time::Duration;

use hyper::client::conn::http1;
use parking_lot::Mutex;

use super::dial::{Dialed, Purpose, dial};
use super::failure::Failure;
use super::upload::Upload;
use super::{Upstream, http2};
use crate::base::clock::uptime;
use crate::gateway::config::upstream::Protocol;

const MAX_IDLE: usize = 256;

#[derive(Default)]
pub struct Pools(Mutex<Vec<Arc<Pool>>>);

impl Pools {
    pub fn get(&self, upstream: &Arc<Upstream>, mut purpose: Purpose) -> Arc<Pool> {
        purpose.anonymous = purpose.anonymous
            && upstream.config.tls.as_ref().is_some_and(|tls| tls.get().identified.is_some());
        let mut pools = self.0.lock();
        if let Some(pool) =
            pools.iter().rfind(|pool| Arc::ptr_eq(&pool.upstream, upstream) && pool.purpose == purpose)
        {
            return pool.clone();
        }
        // A reload makes new upstreams, and nothing will ask for the old ones again.
        pools.retain(|pool| {
            pool.upstream.config.name != upstream.config.name || Arc::ptr_eq(&pool.upstream, upstream)
        });
        let may_multiplex = upstream.config.protocol != Protocol::Http1 && !purpose.upgrade;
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
            state
                .idle
                .retain(|connection| !connection.sender.is_closed() && pool.is_fresh(connection.age, now));
            state.shared.retain(|(connection, age)| !connection.is_closed() && pool.is_fresh(*age, now));
            !state.idle.is_empty() || !state.shared.is_empty() || Arc::strong_count(pool) > 1
        });
    }
}

pub struct Pool {
    pub upstream: Arc<Upstream>,
    purpose: Purpose,
    state: Mutex<State>,
    /// Held while opening a connection that everyone waiting may be able to share.
    dialing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    idle: Vec<Http1>,
    shared: Vec<(Arc<http2::Connection>, Age)>,
    may_multiplex: bool,
    last_failure: Option<(Duration, Failure)>,
}

#[derive(Clone, Copy)]
struct Age {
    opened: Duration,
    used: Duration,
}

pub struct Http1 {
    pub sender: http1::SendRequest<Upload>,
    age: Age,
}

pub enum Connection {
    Http1(Http1),
    Http2(Arc<http2::Connection>),
}

impl Pool {
    /// Takes back a connection whose answer has been read to its end.
    pub fn give_back(&self, mut connection: Http1) {
        connection.age.used = uptime();
        let mut state = self.state.lock();
        if state.idle.len() < MAX_IDLE {
            state.idle.push(connection);
        }
    }

    fn is_fresh(&self, age: Age, now: Duration) -> bool {
        now.saturating_sub(age.opened) < self.upstream.config.max_connection_age
            && now.saturating_sub(age.used) < self.upstream.config.idle_timeout
    }

    pub fn reuse(&self, only_multiplexed: bool) -> Option<Connection> {
        let now = uptime();
        let mut state = self.state.lock();
        for (connection, age) in &mut state.shared {
            if !connection.is_closed() && self.is_fresh(*age, now) && connection.has_room() {
                age.used = now;
                return Some(Connection::Http2(connection.clone()));
            }
        }
        let ready = state
            .idle
            .iter()
            .rposition(|connection| connection.sender.is_ready() && self.is_fresh(connection.age, now));
        ready.filter(|_| !only_multiplexed).map(|at| Connection::Http1(state.idle.remove(at)))
    }

    pub async fn open(&self) -> Result<Connection, Failure> {
        let asked = uptime();
        let mut turn = None;
        if self.state.lock().may_multiplex {
            turn = Some(self.dialing.lock().await);
            if let Some(connection) = self.reuse(true) {
                return Ok(connection);
            }
            let state = self.state.lock();
            match &state.last_failure {
                Some((at, failure)) if *at >= asked => return Err(failure.clone()),
                _ => drop(turn.take_if(|_| !state.may_multiplex)),
            }
        }
        let dialed = dial(&self.upstream, self.purpose).await;
        let now = uptime();
        let age = Age { opened: now, used: now };
        let mut state = self.state.lock();
        let connection = match dialed {
            Ok(Dialed::Http1(sender)) => Connection::Http1(Http1 { sender, age }),
            Ok(Dialed::Http2(connection)) => {
                state.shared.push((connection.clone(), age));
                Connection::Http2(connection)
            }
            Err(error) => {
                let failure = Failure::Unreachable(format!("{error:#}"));
                state.last_failure = Some((now, failure.clone()));
                return Err(failure);
            }
        };
        state.may_multiplex = matches!(connection, Connection::Http2(_));
        drop(turn);
        Ok(connection)
    }
}
