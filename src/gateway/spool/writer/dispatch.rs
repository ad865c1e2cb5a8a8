//! Choosing which queued requests go next.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};

use super::{PROBE_INTERVAL, Writer, destination};
use crate::gateway::spool::outcome::Outcome;
use crate::gateway::spool::recovery::Opened;
use crate::gateway::spool::request::{QueueKey, QueuedRequest};
use crate::gateway::spool::schedule::{Queue, Turn, WINDOW};
use crate::gateway::spool::{Delivery, Lease};

const MAX_BYTES_UNDER_WAY: u64 = 16 << 20;

impl Writer {
    /// Starts as many deliveries as may go, oldest first. Returns how long it can rest.
    pub(super) fn dispatch(&mut self, now: Duration) -> Result<Duration> {
        let rest = Duration::from_millis(
            if self.queues.is_empty() && self.unwritten.is_empty() && self.stopping.is_none() {
                1000
            } else {
                100
            },
        );
        let Some(Opened { database, seal }) = self.opened.as_ref().filter(|_| self.stopping.is_none()) else {
            return Ok(rest);
        };
        for upstream in self.upstreams.iter().filter(|upstream| !upstream.link.is_down()) {
            if self.probed.remove(&*upstream.config.name).is_some() {
                self.queues.values_mut().for_each(Queue::rewind);
            }
        }
        let may_probe = |probed: &HashMap<String, Duration>, name: &str| {
            probed.get(name).is_none_or(|at| now >= *at + PROBE_INTERVAL)
        };
        let mut queues: Vec<_> = (self.queues.iter_mut())
            .filter_map(|(key, queue)| Some((key, queue, destination(&self.upstreams, key)?)))
            .map(|(key, queue, upstream)| {
                (
                    key,
                    queue,
                    upstream,
                    Turn { now, ordered: self.settings.ordered, is_probe: upstream.link.is_down() },
                )
            })
            .filter(|(.., upstream, turn)| !turn.is_probe || may_probe(&self.probed, &upstream.config.name))
            .collect();
        if self.settings.ordered {
            // A credential has two queues after its upstream is renamed, and the older goes first.
            let mut seen = HashSet::new();
            queues.sort_by_key(|(_, queue, ..)| queue.since);
            queues.retain(|(key, _, upstream, _)| seen.insert((key.holder, &upstream.config.name)));
        }
        let rank = |key: &QueueKey, queue: &mut Queue, turn: Turn| {
            queue.top_up(
                now,
                |after| database.next_in(key, after, WINDOW),
                |position| self.unwritten.contains_key(&position),
            )?;
            anyhow::Ok(queue.head(turn).map(|slot| Reverse(slot.rank(turn))))
        };
        let mut heads = BinaryHeap::new();
        for (index, (key, queue, _, turn)) in queues.iter_mut().enumerate() {
            heads.extend(rank(key, queue, *turn)?.map(|rank| (rank, index)));
        }

        let mut bytes: u64 = self.under_way.values().map(|(_, slot)| slot.size).sum();
        while let Some((_, index)) =
            heads.pop().filter(|_| self.under_way.len() < self.settings.parallel.get())
        {
            let (key, queue, upstream, turn) = &mut queues[index];
            let Some(slot) = queue
                .head(*turn)
                .cloned()
                .filter(|_| !turn.is_probe || may_probe(&self.probed, &upstream.config.name))
            else {
                continue;
            };
            if bytes > 0 && bytes + slot.size > MAX_BYTES_UNDER_WAY && !turn.is_probe {
                break;
            }
            if let Some(Err(wait)) = self.settings.drain_rate.map(|rate| self.pace.take(&rate, now)) {
                return Ok(wait.min(rest));
            }
            let load = || {
                let entry = database.by_position(slot.position)?.context("it is gone")?;
                QueuedRequest::decode(seal.open(&entry.id, database.request(slot.position)?)?)
            };
            let lease = Lease::new(slot.position, &self.own);
            match load() {
                Ok(request) => drop(self.deliveries.send(Delivery {
                    upstream: Arc::clone(upstream),
                    request,
                    lease,
                    is_probe: turn.is_probe,
                    queue_statuses: self.settings.queue_statuses.clone(),
                })),
                Err(error) => lease.settle(Outcome::Dead {
                    why: format!("it is damaged on disk: {error:#}"),
                    answer: Vec::new(),
                }),
            }
            if turn.is_probe {
                self.probed.insert(upstream.config.name.to_string(), now);
            }
            bytes += slot.size;
            queue.begin(slot.position);
            self.under_way.insert(slot.position, (QueueKey::clone(key), slot));
            heads.extend(rank(key, queue, *turn)?.map(|rank| (rank, index)));
        }
        Ok(rest)
    }
}
