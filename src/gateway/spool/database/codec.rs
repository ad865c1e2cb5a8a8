//! Many requests as few bytes: in columns, compressed together, and sealed once. No I/O.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use prost::Message;
use zstd::bulk::{Compressor, Decompressor};
use zstd::zstd_safe::{CParameter, get_frame_content_size};

use crate::base::clock::Time;
use crate::gateway::spool::entry::{Entry, State};
use crate::gateway::spool::request::Stored;
use crate::gateway::spool::seal::Seal;

/// A small window keeps the compressor's memory small too.
const WINDOW_LOG: u32 = 17;
/// Beyond this, speed matters more than size, since agents wait meanwhile.
const LARGE: usize = 512 * 1024;
const USUAL_LEVEL: i32 = 3;
const FAST_LEVEL: i32 = -5;

pub struct Codec {
    pub seal: Arc<Seal>,
    /// Made when first needed.
    zstd: RefCell<Option<(Compressor<'static>, Decompressor<'static>)>>,
}

/// Who is in a pack. Numbers are steps from the entry before, which are small.
#[derive(Message)]
pub struct Roster {
    #[prost(sint64, repeated, tag = "1")]
    positions: Vec<i64>,
    /// Zero takes the next of `whole_ids`.
    #[prost(uint32, repeated, tag = "2")]
    id_steps: Vec<u32>,
    #[prost(string, repeated, tag = "3")]
    whole_ids: Vec<String>,
    #[prost(sint64, repeated, tag = "4")]
    millis: Vec<i64>,
    #[prost(uint32, repeated, tag = "5")]
    sizes: Vec<u32>,
    /// Each of `states`, in JSON, holds for so many entries in a row.
    #[prost(string, repeated, tag = "6")]
    states: Vec<String>,
    #[prost(uint32, repeated, tag = "7")]
    state_counts: Vec<u32>,
}

/// The requests themselves. These are not written again for each one that leaves, so the roster may have fewer.
#[derive(Message)]
pub struct Bodies {
    #[prost(sint64, repeated, tag = "1")]
    positions: Vec<i64>,
    #[prost(bytes = "bytes", repeated, tag = "2")]
    heads: Vec<Bytes>,
    /// Each request's place in `heads`.
    #[prost(uint32, repeated, tag = "3")]
    head_numbers: Vec<u32>,
    #[prost(bytes = "bytes", repeated, tag = "4")]
    bodies: Vec<Bytes>,
}

impl Codec {
    pub fn new(seal: Arc<Seal>) -> Self {
        Self { seal, zstd: RefCell::default() }
    }

    /// `purpose` is bound in, so that one kind of bytes cannot pass for another.
    pub fn encode(&self, purpose: &str, message: &impl Message) -> Result<Vec<u8>> {
        let plain = message.encode_to_vec();
        let level = if plain.len() > LARGE { FAST_LEVEL } else { USUAL_LEVEL };
        let packed = self.with_zstd(|compressor, _| {
            compressor.set_compression_level(level)?;
            compressor.compress(&plain)
        })?;
        self.seal.seal(purpose, packed)
    }

    pub fn decode<M: Message + Default>(&self, purpose: &str, sealed: Vec<u8>) -> Result<M> {
        let packed = self.seal.open(purpose, sealed)?;
        let size = get_frame_content_size(&packed).ok().flatten().context("it has no size")?.try_into()?;
        let plain = self.with_zstd(|_, decompressor| decompressor.decompress(&packed, size))?;
        Ok(M::decode(Bytes::from(plain))?)
    }

    pub fn free_memory(&self) {
        self.zstd.take();
    }

    fn with_zstd<T>(
        &self,
        work: impl FnOnce(&mut Compressor<'_>, &mut Decompressor<'_>) -> std::io::Result<T>,
    ) -> Result<T> {
        let mut kept = self.zstd.borrow_mut();
        let (compressor, decompressor) = match &mut *kept {
            Some(both) => both,
            none => {
                let mut compressor = Compressor::new(USUAL_LEVEL)?;
                compressor.set_parameter(CParameter::WindowLog(WINDOW_LOG))?;
                none.insert((compressor, Decompressor::new()?))
            }
        };
        Ok(work(compressor, decompressor)?)
    }
}

impl Roster {
    pub fn of(entries: &[Entry]) -> Result<Self> {
        let mut roster = Self {
            positions: steps(entries.iter().map(|entry| entry.position)),
            millis: steps(entries.iter().map(|entry| entry.queued_at.millis())),
            sizes: entries.iter().map(|entry| entry.size).collect(),
            ..Self::default()
        };
        let mut last = None;
        for Entry { id, .. } in entries {
            let number = id_number(id);
            let step = number
                .zip(last)
                .and_then(|(own, last)| u32::try_from(own.wrapping_sub(last)).ok())
                .unwrap_or(0);
            roster.id_steps.push(step);
            roster.whole_ids.extend((step == 0).then(|| id.to_string()));
            last = number;
        }
        for alike in
            entries.chunk_by(|one, next| Arc::ptr_eq(&one.state, &next.state) || one.state == next.state)
        {
            roster.states.push(serde_json::to_string(&alike[0].state)?);
            roster.state_counts.push(alike.len() as u32);
        }
        Ok(roster)
    }

    pub fn entries(self) -> Result<Vec<Entry>> {
        let mut states = Vec::new();
        for (state, count) in self.states.iter().zip(self.state_counts) {
            let count = self.positions.len().min(count as usize);
            states.extend(std::iter::repeat_n(Arc::new(serde_json::from_str::<State>(state)?), count));
        }
        let lengths = [self.id_steps.len(), self.millis.len(), self.sizes.len(), states.len()];
        ensure!(lengths == [self.positions.len(); 4], "its columns differ in length");
        let (mut whole_ids, mut last) = (self.whole_ids.into_iter(), 0_u128);
        let columns =
            sums(self.positions).zip(sums(self.millis)).zip(self.id_steps).zip(self.sizes).zip(states);
        let entry = |((((position, millis), step), size), state): ((((_, _), u32), _), _)| {
            let id = if step == 0 {
                let id = whole_ids.next().context("it lacks an id")?;
                last = id_number(&id).unwrap_or(0);
                id
            } else {
                last = last.wrapping_add(step.into());
                hex::encode(last.to_be_bytes())
            };
            Ok(Entry { position, id: id.into(), queued_at: Time::from_millis(millis), size, state })
        };
        columns.map(entry).collect()
    }
}

impl Bodies {
    pub fn of<'a>(requests: impl Iterator<Item = &'a (i64, Stored)> + Clone) -> Self {
        let mut all =
            Self { positions: steps(requests.clone().map(|(position, _)| *position)), ..Self::default() };
        let mut numbers = HashMap::new();
        for (_, Stored { head, body }) in requests {
            let number = numbers.entry(head).or_insert_with(|| {
                all.heads.push(head.clone());
                all.heads.len() as u32 - 1
            });
            all.head_numbers.push(*number);
            all.bodies.push(body.clone());
        }
        all
    }

    /// With their positions, in order.
    pub fn requests(self) -> Result<Vec<(i64, Stored)>> {
        let request = |((position, number), body): ((i64, u32), Bytes)| {
            Ok((
                position,
                Stored { head: self.heads.get(number as usize).context("it lacks a head")?.clone(), body },
            ))
        };
        sums(self.positions).zip(self.head_numbers).zip(self.bodies).map(request).collect()
    }
}

/// The gateway's ids are 32 hex digits, and count up.
fn id_number(id: &str) -> Option<u128> {
    let is_ours = id.len() == 32 && id.bytes().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'));
    u128::from_str_radix(id, 16).ok().filter(|_| is_ours)
}

fn steps(numbers: impl Iterator<Item = i64>) -> Vec<i64> {
    numbers.scan(0, |last, number| Some(number.wrapping_sub(std::mem::replace(last, number)))).collect()
}

fn sums(steps: Vec<i64>) -> impl Iterator<Item = i64> {
    steps.into_iter().scan(0_i64, |sum, step| {
        *sum = sum.wrapping_add(step);
        Some(*sum)
    })
}
