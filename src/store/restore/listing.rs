//! All that a restore changes, in both directions.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::Result;

use crate::auth::records::{Key, RevokedToken, Tenant};
use crate::base::clock::Time;
use crate::store::db::Sql;
use crate::store::mirror::cells::without_hashes;
use crate::store::transaction::Record;

/// What lets somebody in comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Heading {
    KeysRevived,
    BarsLifted,
    TokensRevived,
    TenantsRevived,
    BoxesRevived,
    KeysEnded,
    TokensEnded,
    TenantsEnded,
    BoxesEnded,
    KeysChanged,
    TenantsChanged,
    BoxesChanged,
    LimitsChanged,
}

impl Heading {
    fn text(self) -> &'static str {
        match self {
            Self::KeysRevived => "These keys were revoked, rotated or replaced since, and will work again",
            Self::BarsLifted => {
                "These earlier secrets were revoked since, and will work again if a key holds them under another hash"
            }
            Self::TokensRevived => "The revocations of these tokens or subjects will be lifted",
            Self::TenantsRevived => "These tenants are not served now, and will be again",
            Self::BoxesRevived => "These boxes were removed since, and will be let in again",
            Self::KeysEnded => "These keys will stop working",
            Self::TokensEnded => "These tokens or subjects will be revoked",
            Self::TenantsEnded => "These tenants will no longer be served",
            Self::BoxesEnded => "These boxes will be shut out, and need enrolling again",
            Self::KeysChanged => "These keys will change in other ways",
            Self::TenantsChanged => "These tenants will change in other ways",
            Self::BoxesChanged => "These boxes will have other tenants",
            Self::LimitsChanged => "The central limits will change for",
        }
    }
}

#[derive(Default)]
pub struct Listing(BTreeMap<Heading, Vec<String>>);

impl Listing {
    /// `copy` holds what the store is to be, and what it is now as `live_…`.
    pub(super) fn of(copy: &mut dyn Sql, now: Time) -> Result<Self> {
        let mut listing = Self::default();
        let key_works = |key: &Key| !key.revoked && !key.unreadable && !key.has_expired(now);
        for (id, live, new) in differing::<Key>(copy)? {
            let is_same_secret =
                live.as_ref().zip(new.as_ref()).is_some_and(|(live, new)| live.sha256 == new.sha256);
            let [worked, works] = [&live, &new].map(|key| key.as_ref().is_some_and(key_works));
            // Its secret may be on record under another hash too, which only this record bars.
            let loses_its_bar =
                live.as_ref().is_some_and(|live| live.revoked && !live.vanished && live.id.contains('~'))
                    && new.as_ref().is_none_or(|new| new.vanished);
            if loses_its_bar {
                listing.add_if(true, Heading::BarsLifted, &id);
                continue;
            }
            let loses_its_end = live
                .zip(new)
                .is_some_and(|(live, new)| live.successor.is_some() && live.expires_at != new.expires_at);
            listing.add_if(works && (!worked || !is_same_secret || loses_its_end), Heading::KeysRevived, &id);
            listing.add_if(worked && (!works || !is_same_secret), Heading::KeysEnded, &id);
            listing.add_if(
                worked == works && (!works || is_same_secret && !loses_its_end),
                Heading::KeysChanged,
                &id,
            );
        }
        let is_served = |tenant: &Tenant| !tenant.suspended && tenant.is_paid_up(now);
        for (id, live, new) in differing::<Tenant>(copy)? {
            let heading = match [live, new].map(|tenant| tenant.as_ref().is_some_and(is_served)) {
                [false, true] => Heading::TenantsRevived,
                [true, false] => Heading::TenantsEnded,
                _ => Heading::TenantsChanged,
            };
            listing.add_if(true, heading, &id);
        }
        for (_, live, new) in differing::<RevokedToken>(copy)? {
            let heading = if new.is_some() { Heading::TokensEnded } else { Heading::TokensRevived };
            if let Some(token) = live.or(new).filter(|token| token.expires_at.is_none_or(|end| now < end)) {
                let name = token.sha256.map_or(token.named(), |hash| {
                    format!("the token whose hash starts with {:.12}", hash.to_string())
                });
                listing.add_if(true, heading, &without_hashes(&name));
            }
        }
        listing.add_boxes(copy)?;
        Ok(listing)
    }

    fn add_boxes(&mut self, copy: &mut dyn Sql) -> Result<()> {
        let only_in = |ours, theirs| {
            format!("SELECT name FROM {ours} WHERE token_sha256 NOT IN (SELECT token_sha256 FROM {theirs})")
        };
        let other_tenants = "SELECT new.name FROM gateways AS new JOIN live_gateways AS live USING (id) WHERE new.tenants <> live.tenants";
        let other_limits = "SELECT coalesce((SELECT name FROM gateways WHERE id = gateway), 'all boxes')
            FROM limits FULL JOIN live_limits USING (gateway)
            WHERE coalesce(limits.text, '') <> coalesce(live_limits.text, '') AND gateway IN (SELECT id FROM gateways UNION SELECT '')";
        for (heading, query) in [
            (Heading::BoxesRevived, only_in("gateways", "live_gateways")),
            (Heading::BoxesEnded, only_in("live_gateways", "gateways")),
            (Heading::BoxesChanged, other_tenants.into()),
            (Heading::LimitsChanged, other_limits.into()),
        ] {
            for row in copy.query(&query, &[])? {
                self.add_if(true, heading, row.text(0)?);
            }
        }
        Ok(())
    }

    fn add_if(&mut self, applies: bool, heading: Heading, name: &str) {
        if applies {
            self.0.entry(heading).or_default().push(name.into());
        }
    }
}

/// An id, its record now, and its record after the restore.
type Pair<R> = (String, Option<R>, Option<R>);

fn differing<R: Record>(copy: &mut dyn Sql) -> Result<Vec<Pair<R>>> {
    let query = "SELECT id, live.record, new.record FROM records AS new LEFT JOIN live_records AS live USING (kind, id)
        WHERE kind = $1 AND live.record IS NOT new.record
        UNION ALL SELECT id, live.record, NULL FROM live_records AS live LEFT JOIN records AS new USING (kind, id)
        WHERE kind = $1 AND new.record IS NULL ORDER BY 1";
    let mut pairs = Vec::new();
    for row in copy.query(query, &[R::KIND.into()])? {
        let [live, new] = [1, 2].map(|column| row.maybe_text(column).map(serde_json::from_str).transpose());
        pairs.push((row.text(0)?.into(), live?, new?));
    }
    Ok(pairs)
}

impl fmt::Display for Listing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0
            .iter()
            .try_for_each(|(heading, names)| write!(f, "\n{}:\n  {}", heading.text(), names.join("\n  ")))
    }
}
