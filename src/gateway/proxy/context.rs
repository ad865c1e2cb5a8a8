//! What every step of a request works on.

use std::net::IpAddr;
use std::sync::Arc;

use crate::auth::policy::routes::Route;
use crate::auth::policy::verdict::Identity;
use crate::base::clock::Moment;
use crate::gateway::config::Config;
use crate::gateway::state::Gateway;
use crate::gateway::state::snapshot::Snapshot;
use crate::net::server::{Headroom, Peer, RequestId};

/// One request, and what has been learnt about it so far.
pub struct RequestContext<'a> {
    pub gateway: &'a Arc<Gateway>,
    pub snapshot: &'a Snapshot,
    pub config: &'a Config,
    pub peer: &'a Arc<Peer>,
    /// The client's own address, which differs from the peer's behind a trusted proxy.
    pub address: IpAddr,
    pub id: RequestId,
    pub moment: Moment,
    pub route: Option<&'a Route>,
    pub known: Option<Identity>,
    pub headroom: Option<Headroom>,
    pub is_queued: bool,
}

impl RequestContext<'_> {
    pub fn is_from_proxy(&self) -> bool {
        self.config.is_trusted_proxy(self.peer.address)
    }

    /// Whether the gateway must lend this request nothing: no credential, no certificate and no identity.
    pub fn is_anonymous(&self) -> bool {
        self.known.as_ref().is_none_or(|known| known.caller.grant.is_vouched)
    }

    /// Stands for the caller in the spool and on the link. All public requests count as one caller.
    pub fn holder(&self) -> u64 {
        self.known.as_ref().map_or(0, |known| known.caller.holder)
    }
}
