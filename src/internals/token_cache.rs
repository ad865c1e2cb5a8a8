//! Which verified tokens a sweep forgets.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::bench::Core;
use super::{CONFIG, Site};
use crate::auth::identity::credential::Credential;
use crate::auth::policy::lockout::{Lockout, Requester, Rules};
use crate::base::clock::{Moment, Time};

#[tokio::test]
async fn a_token_is_forgotten_only_once_it_is_useless_and_no_longer_sent() {
    let issuers = Site::new().unwrap().load(CONFIG).unwrap().issuers.clone();
    let token = Credential::new(Core::token(1).into_bytes(), true);
    let (address, now) =
        (Ipv4Addr::LOCALHOST.into(), Moment { time: Time::PLAUSIBLE, uptime: Duration::ZERO });
    let requester = Requester { lockout: &Lockout::default(), rules: &Rules::default(), address, now };
    let verify = async || issuers.verify(&token, &requester, |_| false).await.unwrap();
    let expiry = verify().await.expires_at.unwrap();

    for (time, is_revoked, is_useless) in
        [(now.time, false, false), (expiry, false, true), (now.time, true, true)]
    {
        let is_known_after = |sweeps| {
            (0..sweeps).for_each(|_| issuers.sweep(time, |_, _| is_revoked));
            issuers.recall(&token.hash, address, now).is_some()
        };
        verify().await;
        assert!(is_known_after(1) && is_known_after(1));
        assert_eq!(is_known_after(2), !is_useless);
    }
}
