//! Listening sockets that systemd holds open, so that a restart refuses no connection.

use std::net::{SocketAddr, TcpListener};

use listenfd::ListenFd;
use parking_lot::Mutex;
use socket2::Socket;

static SOCKETS: Mutex<Vec<TcpListener>> = Mutex::new(Vec::new());

/// It clears environment variables, so it must run before there is a second thread.
pub fn collect() {
    let mut passed = ListenFd::from_env();
    *SOCKETS.lock() =
        (0..passed.len()).filter_map(|index| passed.take_tcp_listener(index).ok().flatten()).collect();
}

/// A wildcard stands for the other family's too, since that is how systemd reads a bare port.
pub(super) fn take(address: SocketAddr) -> Option<Socket> {
    let fits = |own: SocketAddr| {
        own == address
            || own.port() == address.port() && own.ip().is_unspecified() && address.ip().is_unspecified()
    };
    let mut sockets = SOCKETS.lock();
    let index = sockets.iter().position(|socket| socket.local_addr().is_ok_and(fits))?;
    let socket = sockets.remove(index);
    if address.is_ipv6() && socket.local_addr().is_ok_and(|own| own.is_ipv4()) {
        tracing::warn!(
            "systemd's socket for {address} takes IPv4 only; set `ListenStream={address}` in its unit"
        );
    }
    Some(socket.into())
}

pub fn warn_of_unused() {
    for address in std::mem::take(&mut *SOCKETS.lock()).iter().filter_map(|socket| socket.local_addr().ok()) {
        tracing::warn!(
            "systemd listens on {address}, but no listener has that address; make the socket unit and the config agree"
        );
    }
}
