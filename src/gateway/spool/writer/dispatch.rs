//! Choosing which queued requests go next.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};

use super::{Clerk, PROBE_INTERVAL, destination};
use crate::gateway::spool::outcome::Outcome;
use crate::gateway::spool::recovery::Opened;
use crate::gateway::spool::request::{LaneKey, Parcel};
use crate::gateway::spool::schedule::{Lane, Turn, WINDOW};
use crate::gateway::spool::{Claim, Delivery};

const MOST_BYTES_UNDER_WAY: u64 = 16 << 20;

impl Clerk {
    /// Starts as many deliveries as may go, oldest first. Returns how long it can rest.
    pub(super) fn dispatch(&mut self, now: Duration) -> Result<Duration> {
        let rest = Duration::from_millis(
            if self.lanes.is_empty() && self.unwritten.is_empty() && self.stopping.is_none() {
                1000
            } else {
                100
            },
        );
        let Some(Opened { database, seal }) = self.opened.as_ref().filter(|_| self.stopping.is_none()) else {
            return Ok(rest);
        };
        for upstream in self.upstreams.iter().filter(|upstream| !upstream.breaker.is_down()) {
            if self.probed.remove(&*upstream.config.name).is_some() {
                self.lanes.values_mut().for_each(Lane::rewind);
            }
        }
        let may_probe = |probed: &HashMap<String, Duration>, name: &str| {
            probed.get(name).is_none_or(|at| now >= *at + PROBE_INTERVAL)
        };
        let mut lanes: Vec<_> = (self.lanes.iter_mut())
            .filter_map(|(key, lane)| Some((key, lane, destination(&self.upstreams, key)?)))
            .map(|(key, lane, upstream)| {
                (
                    key,
                    lane,
                    upstream,
                    Turn { now, ordered: self.settings.ordered, is_probe: upstream.breaker.is_down() },
                )
            })
            .filter(|(.., upstream, turn)| !turn.is_probe || may_probe(&self.probed, &upstream.config.name))
            .collect();
        if self.settings.ordered {
            // A credential has two lanes after its upstream is renamed, and the older goes first.
            let mut seen = HashSet::new();
            lanes.sort_by_key(|(_, lane, ..)| lane.since);
            lanes.retain(|(key, _, upstream, _)| seen.insert((key.holder, &upstream.config.name)));
        }
        let rank = |key: &LaneKey, lane: &mut Lane, turn: Turn| {
            lane.top_up(
                now,
                |after| database.next_in(key, after, WINDOW),
                |ticket| self.unwritten.contains_key(&ticket),
            )?;
            anyhow::Ok(lane.head(turn).map(|slot| Reverse(slot.rank(turn))))
        };
        let mut heads = BinaryHeap::new();
        for (index, (key, lane, _, turn)) in lanes.iter_mut().enumerate() {
            heads.extend(rank(key, lane, *turn)?.map(|rank| (rank, index)));
        }

        let mut bytes: u64 = self.under_way.values().map(|(_, slot)| slot.size).sum();
        while let Some((_, index)) =
            heads.pop().filter(|_| self.under_way.len() < self.settings.parallel.get())
        {
            let (key, lane, upstream, turn) = &mut lanes[index];
            let Some(slot) = lane
                .head(*turn)
                .cloned()
                .filter(|_| !turn.is_probe || may_probe(&self.probed, &upstream.config.name))
            else {
                continue;
            };
            if bytes > 0 && bytes + slot.size > MOST_BYTES_UNDER_WAY && !turn.is_probe {
                break;
            }
            if let Some(Err(wait)) = self.settings.drain_rate.map(|rate| self.pace.take(&rate, now)) {
                return Ok(wait.min(rest));
            }
            let load = || {
                let entry = database.by_ticket(slot.ticket)?.context("it is gone")?;
                Parcel::decode(seal.open(&entry.id, database.parcel(slot.ticket)?)?)
            };
            let claim = Claim::new(slot.ticket, &self.own);
            match load() {
                Ok(parcel) => drop(self.courier.send(Delivery {
                    upstream: Arc::clone(upstream),
                    parcel,
                    claim,
                    is_probe: turn.is_probe,
                    queue_statuses: self.settings.queue_statuses.clone(),
                })),
                Err(error) => claim.settle(Outcome::Dead {
                    why: format!("it is damaged on disk: {error:#}"),
                    answer: Vec::new(),
                }),
            }
            if turn.is_probe {
                self.probed.insert(upstream.config.name.to_string(), now);
            }
            bytes += slot.size;
            lane.begin(slot.ticket);
            self.under_way.insert(slot.ticket, (LaneKey::clone(key), slot));
            heads.extend(rank(key, lane, *turn)?.map(|rank| (rank, index)));
        }
        Ok(rest)
    }
}
