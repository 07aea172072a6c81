// SPDX-License-Identifier: GPL-2.0

//! Sets aside small requests that need the disk, so that they hold up no others.
//!
//! A parked request has done nothing yet. Its cblocks are read into the ccache, and a wave then
//! serves it like any other. So one that finds them gone or changed is only slower.

use super::super::geometry::Geometry;
use super::super::platform::{Memory, Platform, Table, Transfer};
use super::super::{Error, Result};
use super::fetch::Fetch;
use super::wave::Pending;
use super::{Device, Op, Request};
use core::ops::Range;

const BAYS: usize = 32;
/// A longer request keeps the disk busy by itself.
const MAX_PARKED_BYTES: usize = 64 << 10;
/// The bays read about this fraction of the ccache at most, lest they evict each other's cblocks.
const CCACHE_SHARE: usize = 4;

struct Bay<P: Platform, R> {
    fetch: Fetch<P>,
    request: Option<Pending<R>>,
    started: bool,
}

pub(super) struct Bays<P: Platform, R>(Table<P, Bay<P, R>>);

impl<P: Platform, R> Bays<P, R> {
    pub(super) fn new(platform: &P, geometry: &Geometry) -> Result<Self> {
        let blocks = MAX_PARKED_BYTES.div_ceil(geometry.ublock_bytes()) + 1;
        let bay = || {
            Ok(Bay {
                fetch: Fetch::new(platform, geometry, blocks)?,
                request: None,
                started: false,
            })
        };
        P::Memory::table(if P::TURNS_AFTER_TRANSFERS { BAYS } else { 0 }, bay).map(Self)
    }

    pub(super) fn are_empty(&self) -> bool {
        self.0.iter().all(|bay| bay.request.is_none())
    }

    fn want(&self, block: u64) -> bool {
        self.0.iter().any(|bay| bay.fetch.wants(block))
    }
}

impl<P: Platform, R: Request> Device<P, R> {
    /// Parks those of these new requests that would wait for the disk, while there is room.
    pub(super) fn park(&mut self, fresh: Range<usize>) {
        let room = self.ccache.tlsf.arena().len() / CCACHE_SHARE;
        let mut bytes: usize = self.bays.0.iter().map(|bay| bay.fetch.bytes()).sum();
        for index in fresh.clone() {
            let free = self.bays.0.iter().position(|bay| bay.request.is_none());
            let Some(free) = free.filter(|_| bytes < room) else {
                break;
            };
            // Whatever goes wrong here goes wrong again in a wave, which reports it.
            let parks = self.fill_bay(free, index, fresh.end) == Ok(true);
            match self.bays.0.get_mut(free) {
                Some(bay) if parks => {
                    bay.request = self.requests.get_mut(index).and_then(Option::take);
                    bay.started = false;
                    bytes += bay.fetch.bytes();
                }
                Some(bay) => bay.fetch.clear(),
                None => {}
            }
        }
        let mut unstarted = (self.bays.0.iter_mut())
            .filter(|bay| bay.request.is_some() && !bay.started)
            .peekable();
        if unstarted.peek().is_some() {
            P::batched(|| {
                for bay in unstarted {
                    bay.fetch.start();
                    bay.started = true;
                }
            });
        }
    }

    /// Lists the cblocks that a request must have from the disk, and says whether to park it.
    fn fill_bay(&mut self, bay: usize, index: usize, taken: usize) -> Result<bool> {
        let pending = self.requests.get(index).and_then(Option::as_ref);
        let Pending { request, left, .. } = pending.ok_or(Error::Internal)?;
        let reads = request.op() == Op::Read;
        let suits = match request.op() {
            // Read-ahead serves a stream, and only a wave starts that.
            Op::Read => !self.loader.is_streaming(),
            Op::Write => !request.is_durable(),
            Op::Zero | Op::Discard => false,
        };
        if !suits || left.is_empty() || left.end - left.start > MAX_PARKED_BYTES as u64 {
            return Ok(false);
        }
        let mut waits = false;
        let ublock_bytes = self.geometry.ublock_bytes() as u64;
        for block in blocks(left, &self.geometry) {
            let (start, end) = (block * ublock_bytes, (block + 1) * ublock_bytes);
            let overwritten = !reads && left.start <= start && end <= left.end;
            if overwritten
                || self.ucache.find(block).is_some()
                || self.ccache.lru.find(block).is_some()
            {
                continue;
            }
            let Some(place) = self.store.lookup(block)? else {
                continue;
            };
            // Writes that cover a ublock between them need no read if they stay in one wave.
            let others = self.requests.iter().take(taken).flatten();
            let sharers = others.filter(|it| it.left.start < end && start < it.left.end);
            if (!reads && sharers.count() > 1) || self.loader.is_reading_ahead(block) {
                return Ok(false);
            }
            waits = true;
            if !self.bays.want(block) {
                self.store.settle(place);
                let bay = self.bays.0.get_mut(bay).ok_or(Error::Internal)?;
                bay.fetch.add(block, place)?;
            }
        }
        Ok(waits)
    }

    /// Moves requests whose reads have ended to the start of the table, and says how many.
    pub(super) fn unpark(&mut self) -> usize {
        for fetch in self.bays.0.iter_mut().map(|bay| &mut bay.fetch) {
            if !fetch.wanted().is_empty() && !fetch.buffer.is_busy() {
                if let Err(error) = fetch.land(&mut self.ccache, &mut self.store) {
                    self.store.fail(error);
                }
            }
        }
        let mut taken = 0;
        for index in 0..self.bays.0.len() {
            let parked = self.bays.0.get(index).and_then(|bay| bay.request.as_ref());
            let is_ready = |it: &Pending<R>| {
                !blocks(&it.left, &self.geometry).any(|block| self.bays.want(block))
            };
            if !parked.is_some_and(is_ready) {
                continue;
            }
            if let Some((bay, slot)) = self.bays.0.get_mut(index).zip(self.requests.get_mut(taken))
            {
                *slot = bay.request.take();
                taken += 1;
            }
        }
        taken
    }
}

fn blocks(bytes: &Range<u64>, geometry: &Geometry) -> Range<u64> {
    let ublock_bytes = geometry.ublock_bytes() as u64;
    bytes.start / ublock_bytes..bytes.end.div_ceil(ublock_bytes)
}
