//! Listening sockets, and handing their connections to workers.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use rustix::io::Errno;
use socket2::{Domain, Socket, TcpKeepalive, Type};
use tokio::net::TcpStream;
use tokio::runtime::Handle;

use super::connections::Connections;
use super::peer::{ClientAuth, Peer};
use super::serve;
use super::service::Service;
use crate::base::backoff::Backoff;
use crate::base::watched::Watched;
use crate::net::tls::server::ServerTls;

#[derive(Clone)]
pub enum Security {
    Plaintext,
    Tls(Arc<Watched<ServerTls>>),
}

/// A worker's runtime, and the service as that worker runs it.
pub struct WorkerHandle<S> {
    pub runtime: Handle,
    pub service: Arc<S>,
    /// Each of its connections holds a reference to this.
    load: Arc<()>,
}

impl<S> WorkerHandle<S> {
    pub fn new(runtime: Handle, service: Arc<S>) -> Self {
        Self { runtime, service, load: Arc::default() }
    }
}

pub struct Listener {
    /// As the config has it, which may be with port 0.
    pub configured: SocketAddr,
    pub bound: SocketAddr,
    pub security: ArcSwap<Security>,
    /// What all of its open connections are known to meet.
    trust_id: AtomicU64,
}

impl Listener {
    pub fn bind(address: SocketAddr, security: Security) -> Result<(Arc<Self>, Socket)> {
        let open = || {
            let socket = super::inherited::take(address).map_or_else(|| listen(address), Ok)?;
            socket.set_nonblocking(true)?;
            defer_accept(&socket)?;
            // Accepted sockets inherit these.
            socket.set_tcp_nodelay(true)?;
            // Or the kernel would hold megabytes for each client that has stopped reading.
            socket.set_tcp_notsent_lowat(32 * 1024)?;
            let probes = TcpKeepalive::new()
                .with_time(Duration::from_secs(120))
                .with_interval(Duration::from_secs(15));
            socket.set_tcp_keepalive(&probes)?;
            io::Result::Ok((socket.local_addr()?.as_socket().unwrap_or(address), socket))
        };
        let (bound, socket) = open().with_context(|| format!("cannot listen on {address}"))?;
        Ok((
            Arc::new(Self {
                configured: address,
                bound,
                security: ArcSwap::from_pointee(security),
                trust_id: AtomicU64::new(0),
            }),
            socket,
        ))
    }

    pub fn url(&self) -> String {
        let scheme = if matches!(**self.security.load(), Security::Tls(_)) { "https" } else { "http" };
        format!("{scheme}://{}", self.bound)
    }

    pub fn problem(&self) -> Option<String> {
        if let Security::Tls(tls) = &**self.security.load() { tls.problem() } else { None }
    }

    /// Picks up changed files, and applies an earlier change of `client_ca_file` to open connections too.
    pub fn refresh(&self, connections: &Connections) {
        let client_auth = self.client_auth(self.tls().as_deref());
        if self.trust_id.swap(client_auth.trust_id, Relaxed) != client_auth.trust_id {
            connections.drain_outdated(client_auth);
        }
        if let Security::Tls(tls) = &**self.security.load() {
            tls.refresh();
        }
    }

    /// Accepts until it is dropped, giving each connection to the least busy worker.
    pub async fn accept<S: Service>(
        self: Arc<Self>,
        socket: Socket,
        workers: Arc<[WorkerHandle<S>]>,
        connections: Arc<Connections>,
    ) {
        let socket = match tokio::net::TcpListener::from_std(socket.into()) {
            Ok(socket) => socket,
            Err(error) => return tracing::error!("cannot accept connections on {}: {error}", self.bound),
        };
        let mut backoff = Backoff::LOCAL;
        for turn in (0..16).cycle() {
            match socket.accept().await {
                Ok((client, address)) => {
                    backoff.succeeded();
                    self.hand_over(client, address, &workers, &connections);
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if matches!(Errno::from_io_error(&error), Some(Errno::MFILE | Errno::NFILE)) {
                        connections.shed();
                    }
                    backoff.wait().await;
                }
            }
            if turn == 15 {
                tokio::task::yield_now().await;
            }
        }
    }

    fn tls(&self) -> Option<Arc<ServerTls>> {
        match &**self.security.load() {
            Security::Tls(tls) => Some(tls.get().clone()),
            Security::Plaintext => None,
        }
    }

    fn client_auth(&self, tls: Option<&ServerTls>) -> ClientAuth {
        ClientAuth { listener: self.bound, trust_id: tls.map_or(0, |tls| tls.trust_id) }
    }

    fn hand_over<S: Service>(
        &self,
        client: TcpStream,
        from: SocketAddr,
        workers: &[WorkerHandle<S>],
        all: &Arc<Connections>,
    ) {
        let Some(worker) = workers.iter().min_by_key(|worker| Arc::strong_count(&worker.load)) else {
            return;
        };
        let tls = self.tls();
        let address = from.ip().to_canonical();
        let peer = Peer::new(address, tls.is_some(), self.client_auth(tls.as_deref()), all.common.clone());
        if let Some(slot) = all.admit(peer, worker.service.is_trusted_proxy(address))
            && let Ok(client) = moved_to(&worker.runtime, client)
        {
            worker.runtime.spawn(serve::serve(
                client,
                tls,
                slot,
                worker.service.clone(),
                worker.load.clone(),
            ));
        }
    }
}

fn moved_to(runtime: &Handle, client: TcpStream) -> io::Result<TcpStream> {
    if runtime.id() == Handle::current().id() {
        return Ok(client);
    }
    let client = client.into_std()?;
    let _there = runtime.enter();
    TcpStream::from_std(client)
}

fn listen(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(4096)?;
    Ok(socket)
}

/// The kernel keeps a new connection until its first bytes come, or for a second. A small device needs a
/// moment to make its keys, and in a flood it would be closed for room meanwhile, among the silent sockets.
#[allow(unsafe_code, reason = "neither socket2 nor rustix offers TCP_DEFER_ACCEPT")]
fn defer_accept(socket: &Socket) -> io::Result<()> {
    let seconds: libc::c_int = 1;
    let (value, size) = ((&raw const seconds).cast(), size_of_val(&seconds) as libc::socklen_t);
    // SAFETY: this option reads one int, which outlives the call.
    match unsafe {
        libc::setsockopt(socket.as_raw_fd(), libc::IPPROTO_TCP, libc::TCP_DEFER_ACCEPT, value, size)
    } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
