//! The open connections, and who makes room when there are too many.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::sync::Notify;

use super::handshakes::FailedHandshakes;
use super::limits::ClientLimits;
use super::peer::{ClientAuth, Common, Directive, Peer};

const ANONYMOUS: u64 = 0;
/// Connections kept just long enough to be told that there is no room.
const MAX_REJECTED: usize = 16;

pub struct Connections {
    /// How many connections the file limit leaves room for.
    most: usize,
    state: Mutex<State>,
    emptied: Notify,
    pub(super) common: Arc<Common>,
    pub handshakes: FailedHandshakes,
}

#[derive(Default)]
struct State {
    next_id: u64,
    open: usize,
    rejected: usize,
    draining: bool,
    by_address: HashMap<IpAddr, usize>,
    /// By address and credential, oldest first. A connection is filed as anonymous until room is
    /// needed, so that requests never take this lock.
    groups: HashMap<(IpAddr, u64), BTreeMap<u64, Arc<Peer>>>,
}

/// A connection's place, given up when this is dropped.
pub(super) struct Slot {
    pub connections: Arc<Connections>,
    pub peer: Arc<Peer>,
    id: Option<u64>,
}

impl Connections {
    /// Raises the process's file limit as far as it may go.
    pub fn new(limits: Arc<ClientLimits>) -> Arc<Self> {
        let maximum = getrlimit(Resource::Nofile).maximum;
        let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
        let files = getrlimit(Resource::Nofile).current.and_then(|files| usize::try_from(files).ok());
        // Requests under way need files of their own, to reach the cloud.
        let most = files.map_or(usize::MAX, |files| files.saturating_sub((files / 2).min(4096) + 32).max(2));
        Arc::new(Self {
            most,
            state: Mutex::default(),
            emptied: Notify::new(),
            common: Common { limits: limits.into(), stream_memory: AtomicUsize::new(0) }.into(),
            handshakes: FailedHandshakes::default(),
        })
    }

    /// Applies to open connections too.
    pub fn configure(&self, new: &Arc<ClientLimits>) {
        let old = self.common.limits.swap(new.clone());
        // hyper is told of these once for each connection.
        let needs_renewal = (old.max_head, old.max_headers) != (new.max_head, new.max_headers);
        for peer in self.state.lock().groups.values().flat_map(BTreeMap::values) {
            peer.give(if needs_renewal { Directive::Renew } else { Directive::Continue });
        }
    }

    pub fn open(&self) -> usize {
        self.state.lock().open
    }

    /// Lets requests under way finish. Returns how many connections outlasted the deadline.
    pub async fn drain(&self, deadline: Duration) -> usize {
        {
            let mut state = self.state.lock();
            state.draining = true;
            for peer in state.groups.values().flat_map(BTreeMap::values) {
                peer.give(Directive::Drain);
            }
        }
        let emptied = async {
            while self.open() > 0 {
                self.emptied.notified().await;
            }
        };
        let _ = tokio::time::timeout(deadline, emptied).await;
        self.open()
    }

    pub(super) fn admit(self: &Arc<Self>, mut peer: Peer, is_trusted_proxy: bool) -> Option<Slot> {
        let limits = peer.limits();
        let most = limits.max_connections.min(self.most);
        let most_here =
            if is_trusted_proxy { most } else { limits.max_connections_per_address.unwrap_or(most / 2) };
        let connections = self.clone();
        let mut state = self.state.lock();
        let has_room = if state.by_address.get(&peer.address).is_some_and(|open| *open >= most_here) {
            state.make_room(Some(peer.address), most)
        } else {
            state.open < most || state.make_room(None, most)
        };
        if !has_room {
            if state.rejected >= MAX_REJECTED {
                return None;
            }
            state.rejected += 1;
            peer.is_rejected = true;
            return Some(Slot { connections, peer: peer.into(), id: None });
        }
        let peer = Arc::new(peer);
        if state.draining {
            peer.give(Directive::Drain);
        }
        let id = state.next_id;
        state.next_id += 1;
        state.open += 1;
        *state.by_address.entry(peer.address).or_default() += 1;
        state.groups.entry((peer.address, ANONYMOUS)).or_default().insert(id, peer.clone());
        Some(Slot { connections, peer, id: Some(id) })
    }

    /// Ends the connections that this listener let in while it asked something else of clients.
    pub(super) fn drain_outdated(&self, current: ClientAuth) {
        for peer in self.state.lock().groups.values().flat_map(BTreeMap::values) {
            if peer.client_auth.listener == current.listener && peer.client_auth.trust_id != current.trust_id
            {
                peer.give(Directive::Drain);
            }
        }
    }

    /// Frees a file when the process has run out.
    pub(super) fn shed(&self) {
        self.state.lock().make_room(None, self.most);
    }
}

impl State {
    /// Closes an old connection of the largest anonymous group: an idle one if it can, and a slow agent's handshake last.
    /// A credential that hoards connections counts as anonymous, or it could keep the rest of its line out.
    fn make_room(&mut self, only: Option<IpAddr>, most: usize) -> bool {
        let fair_share = (most / 8).max(32);
        loop {
            let candidates = self.groups.iter().filter(|((address, holder), group)| {
                only.is_none_or(|only| only == *address) && (*holder == ANONYMOUS || group.len() > fair_share)
            });
            let largest =
                candidates.max_by_key(|(_, group)| (group.len(), group.keys().next().map(|id| !id)));
            let Some((&(_, filed_as), group)) = largest else { return false };
            let older = || group.iter().take((group.len() / 2).min(256));
            let idle = || group.iter().take(1024).find(|(_, peer)| peer.activity.is_idle());
            let not_yet_an_agent = || older().find(|(_, peer)| !peer.activity.awaits_first_verdict());
            let Some((&id, peer)) = idle().or_else(not_yet_an_agent).or(group.first_key_value()) else {
                return false;
            };
            let peer = peer.clone();
            if peer.holder.load(Relaxed) != filed_as {
                self.refile();
                continue;
            }
            peer.give(Directive::Close);
            self.remove(&peer, id);
            return true;
        }
    }

    fn refile(&mut self) {
        let mut moved = Vec::new();
        self.groups.retain(|(_, holder), group| {
            if *holder == ANONYMOUS {
                moved.extend(group.extract_if(.., |_, peer| peer.holder.load(Relaxed) != ANONYMOUS));
            }
            !group.is_empty()
        });
        for (id, peer) in moved {
            self.groups.entry((peer.address, peer.holder.load(Relaxed))).or_default().insert(id, peer);
        }
    }

    fn remove(&mut self, peer: &Peer, id: u64) {
        for key in [(peer.address, ANONYMOUS), (peer.address, peer.holder.load(Relaxed))] {
            let Some(group) = self.groups.get_mut(&key) else { continue };
            if group.remove(&id).is_none() {
                continue;
            }
            if group.is_empty() {
                self.groups.remove(&key);
            }
            self.open -= 1;
            match self.by_address.get_mut(&peer.address) {
                Some(open @ 2..) => *open -= 1,
                _ => drop(self.by_address.remove(&peer.address)),
            }
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut state = self.connections.state.lock();
        match self.id {
            Some(id) => state.remove(&self.peer, id),
            None => state.rejected -= 1,
        }
        if state.open == 0 {
            self.connections.emptied.notify_one();
        }
    }
}
