// SPDX-License-Identifier: GPL-2.0

//! Fills a batch's ublocks from the ccache or the disk, and reads ahead of a sequential reader.

use super::super::cblock::{unpack, Label};
use super::super::geometry::Geometry;
use super::super::lru::List;
use super::super::platform::{Platform, Transfer};
use super::super::slices::span;
use super::super::{Error, Result};
use super::batch::{Source, Task};
use super::fetch::Fetch;
use super::{Device, Request};
use crate::engine::common::memory::Table;
use core::ops::Range;

/// A reader is sequential after this much.
const SEQUENTIAL_BYTES: u64 = 256 << 10;
const WINDOWS: usize = 3;
/// Each window takes at most this fraction of the ccache, counted before compression.
const CCACHE_SHARE: usize = 16;
/// What is unpacked ahead takes at most this fraction of the ucache.
const UCACHE_SHARE: usize = 4;

pub(super) struct Loader<P: Platform> {
    demand: Fetch<P>,
    /// The read-ahead in flight. A window with no blocks is idle.
    windows: Table<Fetch<P>>,
    /// The bytes that the latest reads have covered without a gap.
    stream: Range<u64>,
    /// The first block that no window has looked at.
    ahead: u64,
    /// The length of the latest read, until what follows it has been unpacked.
    stride: u64,
}

impl<P: Platform> Loader<P> {
    pub(super) fn new(platform: &P, geometry: &Geometry, blocks: usize) -> Result<Self> {
        let fetch = || Fetch::new(platform, geometry, blocks);
        Ok(Self {
            demand: fetch()?,
            windows: P::BUDGET.table(WINDOWS, fetch)?,
            stream: 0..0,
            ahead: 0,
            stride: 0,
        })
    }

    pub(super) fn note_read(&mut self, bytes: Range<u64>) {
        if bytes.start != self.stream.end {
            self.stream.start = bytes.start;
        }
        (self.stream.end, self.stride) = (bytes.end, bytes.end - bytes.start);
    }

    pub(super) fn is_streaming(&self) -> bool {
        self.stream.end - self.stream.start >= SEQUENTIAL_BYTES
    }

    pub(super) fn is_reading_ahead(&self, block: u64) -> bool {
        self.windows.iter().any(|window| window.wants(block))
    }
}

impl<P: Platform, R: Request> Device<P, R> {
    /// Loads those of the first `count` tasks that need it. Each gets its own outcome.
    pub(super) fn load(&mut self, count: usize) -> Result {
        self.load_together(0..count, true)?;
        for index in 0..count {
            let task = self.task(index)?;
            if task.outcome.is_ok() {
                continue;
            }
            // The fault may lie with another block of the batch, or with a copy in the ccache.
            let block = task.block;
            let cached = self
                .ccache
                .lru
                .find(block)
                .map(|slot| self.ccache.lru.node(slot));
            if cached
                .transpose()?
                .is_some_and(|node| node.list == List::Evictable)
            {
                self.ccache.forget(block, block + 1)?;
            }
            self.load_together(index..index + 1, false)?;
            if let Err(error) = self.task(index)?.outcome {
                self.counters.read_errors += 1;
                // Messages get ever rarer, so that a damaged disk cannot flood the log.
                if self.counters.read_errors.is_power_of_two() {
                    let offset = block * self.geometry.ublock_bytes() as u64;
                    self.store
                        .platform
                        .log(format_args!("at byte {offset}: {error}"));
                }
            }
        }
        Ok(())
    }

    /// Unpacks a stream's next request while its reader is busy with the last. It waits for no disk.
    pub(super) fn unpack_ahead(&mut self) -> Result {
        let stride = core::mem::take(&mut self.loader.stride);
        if !self.loader.is_streaming() {
            return Ok(());
        }
        let ublock_bytes = self.geometry.ublock_bytes() as u64;
        let most = self
            .tasks
            .len()
            .min(self.ucache.nodes().len() / UCACHE_SHARE);
        let next = self.loader.stream.end.div_ceil(ublock_bytes);
        let mut count = 0;
        for block in (next..next + stride / ublock_bytes).take(most) {
            let mut windows = self.loader.windows.iter().filter(|it| it.wants(block));
            let at_hand = match windows.next() {
                Some(window) => !window.buffer.is_busy(),
                None => self.ccache.lru.find(block).is_some(),
            };
            if at_hand && self.ucache.find(block).is_none() {
                let index = self.task_for(block, true, &mut count)?;
                self.task(index)?.needs_load = true;
            }
        }
        self.load_together(0..count, true)?;
        for index in 0..count {
            if self.task(index)?.outcome.is_ok() {
                self.keep(index, false)?;
                let block = self.task(index)?.block;
                let slot = self.ucache.find(block).ok_or(Error::Internal)?;
                self.ucache.value_mut(slot)?.prefetched = true;
            }
        }
        Ok(())
    }

    fn load_together(&mut self, range: Range<usize>, use_windows: bool) -> Result {
        // Windows come first, because they evict from the arena that the tasks will point into.
        let mut collected = false;
        for index in range.clone().filter(|_| use_windows) {
            let task = self.task(index)?;
            if task.needs_load {
                let block = task.block;
                collected |= self.collect_windows(block)?;
            }
        }
        self.loader.demand.clear();
        for index in range.clone() {
            let task = self.task(index)?;
            let (block, needs_load) = (task.block, task.needs_load);
            let source = if needs_load {
                self.locate(block)
            } else {
                Ok(Source::Nowhere)
            };
            let task = self.task(index)?;
            (task.source, task.outcome) = (source.unwrap_or(Source::Nowhere), source.map(|_| ()));
        }
        let missed = !self.loader.demand.wanted().is_empty();
        self.loader.demand.start();
        // Read ahead only when the disk is needed anyway, so that a cache hit never wakes it.
        let started = match use_windows && (collected || missed) && self.loader.is_streaming() {
            true => self.read_ahead(collected),
            false => Ok(()),
        };
        let read = self.loader.demand.buffer.wait();
        started?;

        let (arena, fetched) = (self.ccache.tlsf.arena(), &*self.loader.demand.buffer);
        let tasks = self.tasks.get_mut(range).ok_or(Error::Internal)?;
        if tasks
            .iter()
            .all(|task| matches!(task.source, Source::Nowhere))
        {
            return Ok(());
        }
        self.store.platform.each(tasks, |task: &mut Task, codecs| {
            let (label, bytes, at) = match task.source {
                Source::Nowhere => return,
                Source::Arena(label, at) => (label, Ok(arena), at),
                Source::Disk(label, at) => (label, read.map(|()| fetched), at),
            };
            task.outcome = bytes
                .and_then(|bytes| span(bytes, at, label.len as usize))
                .and_then(|cblock| unpack::<P>(codecs, label, cblock, &mut task.bytes));
        });
        for task in tasks.iter().filter(|task| task.outcome.is_ok()) {
            if let Source::Disk(label, at) = task.source {
                self.ccache
                    .offer(task.block, label, span(fetched, at, label.len as usize)?)?;
            }
        }
        Ok(())
    }

    fn locate(&mut self, block: u64) -> Result<Source> {
        if let Some(slot) = self.ccache.lru.find(block) {
            self.ccache.lru.touch(slot)?;
            let cached = self.ccache.lru.value_mut(slot)?;
            if !core::mem::take(&mut cached.prefetched) {
                self.counters.ccache_hits += 1;
            } else {
                self.counters.ccache_misses += 1;
            }
            return Ok(Source::Arena(cached.label, cached.offset as usize));
        }
        let Some(place) = self.store.lookup(block)? else {
            return Ok(Source::Arena(Label::default(), 0));
        };
        self.counters.ccache_misses += 1;
        self.store.wait_until_readable(place);
        Ok(Source::Disk(
            place.label,
            self.loader.demand.add(block, place)?,
        ))
    }

    /// Moves the windows that hold a block into the ccache, and says whether there were any.
    fn collect_windows(&mut self, block: u64) -> Result<bool> {
        let mut any = false;
        for window in self.loader.windows.iter_mut().filter(|it| it.wants(block)) {
            any = true;
            window.collect(&mut self.ccache, &mut self.store)?;
        }
        Ok(any)
    }

    /// Starts every idle window. A reader that is not `on_track` has left the old ones behind.
    fn read_ahead(&mut self, on_track: bool) -> Result {
        let Loader {
            windows,
            stream,
            ahead,
            ..
        } = &mut self.loader;
        let ublock_bytes = self.geometry.ublock_bytes() as u64;
        let stream_bytes = stream.end - stream.start;

        let next = stream.end.div_ceil(ublock_bytes);
        let bytes = stream_bytes.min((self.ccache.tlsf.arena().len() / CCACHE_SHARE) as u64);
        let blocks = (bytes / ublock_bytes).min(self.tasks.len() as u64);
        let horizon = (next + blocks * WINDOWS as u64).min(self.geometry.shape().blocks);
        if !on_track || !(next..=horizon).contains(ahead) {
            *ahead = next;
        }
        for window in windows.iter_mut() {
            if !on_track && !window.buffer.is_busy() {
                // The reader went elsewhere, so an error here does not matter.
                let _ = window.buffer.wait();
                window.clear();
            }
            if !window.wanted().is_empty() {
                continue;
            }
            let end = horizon.min(*ahead + blocks);
            for block in (*ahead..end).filter(|&block| self.ccache.lru.find(block).is_none()) {
                if let Ok(Some(place)) = self.store.lookup(block) {
                    self.store.wait_until_readable(place);
                    window.add(block, place)?;
                }
            }
            window.start();
            *ahead = end;
        }
        Ok(())
    }
}
