//! The memory that HTTP/2 streams hold. One connection can open a hundred with no credential.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use super::peer::Peer;

/// What a stream and its task take, besides the request's head.
pub const STREAM: usize = 6 * 1024;
/// How much of a body a client may send before any of it is read.
pub const WINDOW: u32 = 64 * 1024;
/// A connection may hold this much however many others there are, so that no flood shuts it out.
const ALWAYS_ALLOWED: usize = 48 * 1024;

pub fn has_room(peer: &Peer) -> bool {
    peer.stream_memory.load(Relaxed) < ALWAYS_ALLOWED
        || peer.common.stream_memory.load(Relaxed) < peer.limits().body_memory.bytes() / 2
}

/// Memory that is counted against a connection until this is dropped.
pub struct StreamMemory {
    peer: Arc<Peer>,
    bytes: usize,
}

impl StreamMemory {
    pub fn new(peer: &Arc<Peer>, bytes: usize) -> Self {
        peer.stream_memory.fetch_add(bytes, Relaxed);
        peer.common.stream_memory.fetch_add(bytes, Relaxed);
        Self { peer: peer.clone(), bytes }
    }
}

impl Drop for StreamMemory {
    fn drop(&mut self) {
        self.peer.stream_memory.fetch_sub(self.bytes, Relaxed);
        self.peer.common.stream_memory.fetch_sub(self.bytes, Relaxed);
    }
}

/// A piece of an answer, which h2 keeps for as long as the client's window stays shut.
pub struct Unsent(Bytes, StreamMemory);

impl Unsent {
    pub fn track(piece: Bytes, peer: &Arc<Peer>) -> Bytes {
        peer.activity.hold_piece();
        let memory = StreamMemory::new(peer, piece.len() + STREAM / 4);
        Bytes::from_owner(Self(piece, memory))
    }
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Unsent {
    fn drop(&mut self) {
        self.1.peer.activity.release_piece();
    }
}
