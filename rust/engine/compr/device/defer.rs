// SPDX-License-Identifier: GPL-2.0

//! Defers small requests that need the disk, so that they hold up no others.
//!
//! A deferred request has done nothing yet. Its cblocks are read into the ccache, and a batch then
//! serves it like any other. So one that finds them gone or changed is only slower.

use super::super::geometry::Geometry;
use super::super::platform::{Platform, Transfer};
use super::super::{Error, Result};
use super::batch::Pending;
use super::fetch::Fetch;
use super::{Device, Op, Request};
use crate::engine::common::memory::Table;
use core::ops::Range;

const MAX_DEFERRED: usize = 32;
/// A longer request keeps the disk busy by itself.
const MAX_DEFERRED_BYTES: usize = 64 << 10;
/// Deferred reads fill at most this fraction of the ccache, or they would evict each other.
const CCACHE_SHARE: usize = 4;

struct DeferredRead<P: Platform, R> {
    fetch: Fetch<P>,
    request: Option<Pending<R>>,
    started: bool,
}

pub(super) struct DeferredReads<P: Platform, R>(Table<DeferredRead<P, R>>);

impl<P: Platform, R> DeferredReads<P, R> {
    pub(super) fn new(platform: &P, geometry: &Geometry) -> Result<Self> {
        let blocks = MAX_DEFERRED_BYTES.div_ceil(geometry.ublock_bytes()) + 1;
        let read = || {
            Ok(DeferredRead {
                fetch: Fetch::new(platform, geometry, blocks)?,
                request: None,
                started: false,
            })
        };
        P::BUDGET
            .table(
                if P::TURNS_AFTER_TRANSFERS {
                    MAX_DEFERRED
                } else {
                    0
                },
                read,
            )
            .map(Self)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.iter().all(|read| read.request.is_none())
    }

    fn want(&self, block: u64) -> bool {
        self.0.iter().any(|read| read.fetch.wants(block))
    }
}

impl<P: Platform, R: Request> Device<P, R> {
    /// Defers those of these new requests that would wait for the disk, while there is room.
    pub(super) fn defer(&mut self, fresh: Range<usize>) {
        let room = self.ccache.tlsf.arena().len() / CCACHE_SHARE;
        let mut bytes: usize = self.deferred.0.iter().map(|read| read.fetch.bytes()).sum();
        for index in fresh.clone() {
            let free = self
                .deferred
                .0
                .iter()
                .position(|read| read.request.is_none());
            let Some(free) = free.filter(|_| bytes < room) else {
                break;
            };
            // An error here recurs when a batch serves the request, and is reported then.
            let defers = self.list_reads(free, index, fresh.end) == Ok(true);
            match self.deferred.0.get_mut(free) {
                Some(read) if defers => {
                    read.request = self.requests.get_mut(index).and_then(Option::take);
                    read.started = false;
                    bytes += read.fetch.bytes();
                }
                Some(read) => read.fetch.clear(),
                None => {}
            }
        }
        let mut unstarted = (self.deferred.0.iter_mut())
            .filter(|read| read.request.is_some() && !read.started)
            .peekable();
        if unstarted.peek().is_some() {
            P::plugged(|| {
                for read in unstarted {
                    read.fetch.start();
                    read.started = true;
                }
            });
        }
    }

    /// Lists the cblocks that a request must have from the disk, and says whether to defer it.
    fn list_reads(&mut self, free: usize, index: usize, taken: usize) -> Result<bool> {
        let pending = self.requests.get(index).and_then(Option::as_ref);
        let Pending { request, left, .. } = pending.ok_or(Error::Internal)?;
        let reads = request.op() == Op::Read;
        let suits = match request.op() {
            // Read-ahead serves a stream, and only a batch starts that.
            Op::Read => !self.loader.is_streaming(),
            Op::Write => !request.is_durable(),
            Op::Zero | Op::Discard => false,
        };
        if !suits || left.is_empty() || left.end - left.start > MAX_DEFERRED_BYTES as u64 {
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
            // Writes that cover a ublock between them need no read if they stay in one batch.
            let others = self.requests.iter().take(taken).flatten();
            let sharers = others.filter(|it| it.left.start < end && start < it.left.end);
            if (!reads && sharers.count() > 1) || self.loader.is_reading_ahead(block) {
                return Ok(false);
            }
            waits = true;
            if !self.deferred.want(block) {
                self.store.wait_until_readable(place);
                let read = self.deferred.0.get_mut(free).ok_or(Error::Internal)?;
                read.fetch.add(block, place)?;
            }
        }
        Ok(waits)
    }

    /// Moves requests whose reads have ended to the start of the table, and says how many.
    pub(super) fn resume_deferred(&mut self) -> usize {
        for fetch in self.deferred.0.iter_mut().map(|read| &mut read.fetch) {
            if !fetch.wanted().is_empty() && !fetch.buffer.is_busy() {
                if let Err(error) = fetch.collect(&mut self.ccache, &mut self.store) {
                    self.store.fail(error);
                }
            }
        }
        let mut taken = 0;
        for index in 0..self.deferred.0.len() {
            let deferred = self
                .deferred
                .0
                .get(index)
                .and_then(|read| read.request.as_ref());
            let is_ready = |it: &Pending<R>| {
                !blocks(&it.left, &self.geometry).any(|block| self.deferred.want(block))
            };
            if !deferred.is_some_and(is_ready) {
                continue;
            }
            if let Some((read, slot)) = self
                .deferred
                .0
                .get_mut(index)
                .zip(self.requests.get_mut(taken))
            {
                *slot = read.request.take();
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
