// SPDX-License-Identifier: GPL-2.0

//! Cuts requests into pieces of ublocks, and serves them a batch at a time.
//!
//! A ublock that is not in the ucache is put together in a task, and enters the ucache only when
//! the batch is done with it. So nothing is evicted under a piece, and no half-built ublock is
//! stored.

use super::super::budget::Bytes;
use super::super::cblock::Label;
use super::super::lru::Slot;
use super::super::platform::Platform;
use super::super::slices::span_mut;
use super::super::{Error, Result};
use super::{Device, Op, Request};
use core::ops::Range;

/// A request that is being served.
pub(super) struct Pending<R> {
    pub(super) request: R,
    /// The bytes that no batch has taken yet.
    pub(super) left: Range<u64>,
    /// The whole ublocks among them that have already been zeroed.
    zeroed: Range<u64>,
    outcome: Result,
}

#[derive(Clone, Copy)]
enum Target {
    Cached(Slot),
    Task(usize),
}

/// The part of a request that falls in one ublock.
#[derive(Clone, Copy)]
pub(super) struct Piece {
    request: usize,
    offset: u64,
    len: usize,
    target: Target,
}

impl Default for Piece {
    fn default() -> Self {
        Self {
            request: 0,
            offset: 0,
            len: 0,
            target: Target::Task(0),
        }
    }
}

/// Where a task's cblock is, and at what offset.
#[derive(Clone, Copy)]
pub(super) enum Source {
    /// There is nothing to unpack.
    Nowhere,
    Arena(Label, usize),
    Disk(Label, usize),
}

/// A ublock that the batch needs and the ucache lacks.
pub(super) struct Task {
    pub(super) block: u64,
    pub(super) bytes: Bytes,
    pub(super) needs_load: bool,
    pub(super) source: Source,
    pub(super) outcome: Result,
    pub(super) dirty: bool,
    /// How much of it, from its start, the batch overwrites.
    covered: usize,
    /// Whether the batch reads it, and does not write it.
    read: bool,
    /// Whether what was written to it has been accepted.
    kept: Result,
}

impl Task {
    pub(super) fn new(bytes: Bytes) -> Self {
        Self {
            block: 0,
            bytes,
            needs_load: false,
            source: Source::Nowhere,
            outcome: Ok(()),
            dirty: false,
            covered: 0,
            read: false,
            kept: Ok(()),
        }
    }
}

impl<P: Platform, R: Request> Device<P, R> {
    pub(super) fn task(&mut self, index: usize) -> Result<&mut Task> {
        self.tasks.get_mut(index).ok_or(Error::Internal)
    }

    /// Takes about a batch's worth of requests, and says how many. The deferred ones leave gaps.
    pub(super) fn take_requests(&mut self, mut next: impl FnMut() -> Option<R>) -> usize {
        let ublock_bytes = self.geometry.ublock_bytes() as u64;
        let resumed = self.resume_deferred();
        let (mut taken, mut blocks) = (resumed, resumed as u64);
        while taken < self.requests.len() && blocks < self.pieces.len() as u64 {
            let Some(request) = next() else { break };
            let (start, bytes) = (request.offset(), request.bytes());
            let left = match start.checked_add(bytes) {
                _ if bytes == 0 => 0..0,
                Some(end) if end <= self.geometry.logical_bytes() => start..end,
                _ => {
                    request.complete(Err(Error::Invalid("the request is past the end")));
                    continue;
                }
            };
            blocks += bytes.div_ceil(ublock_bytes);
            if request.op() == Op::Read && bytes > 0 {
                self.loader.note_read(left.clone());
            }
            let pending = Pending {
                request,
                left,
                zeroed: 0..0,
                outcome: Ok(()),
            };
            if let Some(slot) = self.requests.get_mut(taken) {
                *slot = Some(pending);
            }
            taken += 1;
        }
        self.defer(resumed..taken);
        for index in 0..taken {
            let mut pending = self.requests.get_mut(index).and_then(Option::take);
            if let Some(pending) = &mut pending {
                pending.outcome = self.prepare(pending);
            }
            if let Some(slot) = self.requests.get_mut(index) {
                *slot = pending;
            }
        }
        taken
    }

    /// Does the part of a request that needs no batch.
    fn prepare(&mut self, pending: &mut Pending<R>) -> Result {
        let Range { start, end } = pending.left;
        let op = pending.request.op();
        if start == end {
            return Ok(());
        }
        if op == Op::Read {
            self.counters.read_bytes += end - start;

            return Ok(());
        }
        if self.store.is_read_only() {
            return Err(Error::ReadOnly);
        }
        if pending.request.is_durable() {
            // The log becomes durable in order, so this barrier needs no flush of its own.
            self.write_back()?;
        }
        self.dirty_since_ms
            .get_or_insert_with(|| self.store.platform.now_ms());
        if op == Op::Write {
            self.counters.written_bytes += end - start;
            return Ok(());
        }
        let ublock_bytes = self.geometry.ublock_bytes() as u64;
        let (mut block, last) = (start.div_ceil(ublock_bytes), end / ublock_bytes);
        pending.zeroed = block * ublock_bytes..last * ublock_bytes;
        while block < last {
            let reached = self.store.zero(block, last)?;
            self.forget(block, reached)?;
            block = reached;
        }
        Ok(())
    }

    /// Serves and completes the first `taken` requests.
    pub(super) fn serve(&mut self, taken: usize) {
        loop {
            if let Err(error) = self.batch(taken) {
                self.store.fail(error);
                for pending in self.requests.iter_mut().take(taken).flatten() {
                    pending.outcome = Err(error);
                }
            }
            let mut busy = false;
            for slot in self.requests.iter_mut().take(taken) {
                let is_done = |it: &Pending<R>| it.left.is_empty() || it.outcome.is_err();
                busy |= slot.as_ref().is_some_and(|it| !is_done(it));
                if let Some(done) = slot.take_if(|it| is_done(it) && !it.request.is_durable()) {
                    done.request.complete(done.outcome);
                }
            }
            if !busy {
                break;
            }
        }
        if self.requests.iter().take(taken).any(Option::is_some) {
            let synced = self.sync();
            for durable in self.requests.iter_mut().filter_map(Option::take) {
                durable.request.complete(durable.outcome.and(synced));
            }
        }
    }

    fn batch(&mut self, taken: usize) -> Result {
        let mut waiting = self.requests.iter().take(taken).flatten();
        let writes = waiting.any(|it| it.request.op() != Op::Read && !it.left.is_empty());
        let write_through = writes && self.may_overflow();
        let (pieces, tasks) = self.plan(taken, write_through)?;
        self.load(tasks)?;
        (0..pieces).try_for_each(|index| self.copy(index))?;
        for index in 0..tasks {
            if self.task(index)?.outcome.is_ok() {
                self.task(index)?.kept = self.keep(index, write_through);
            }
        }
        for piece in self.pieces.iter().take(pieces) {
            let Target::Task(index) = piece.target else {
                continue;
            };
            let task = self.tasks.get(index).ok_or(Error::Internal)?;
            let pending = pending(&mut self.requests, piece.request)?;
            let outcome = match (pending.request.op(), task.outcome.and(task.kept)) {
                (Op::Read, _) => task.outcome,
                // A discard may leave as it is a ublock that it covers only in part.
                (Op::Discard, Err(Error::NoSpace | Error::Damaged)) => Ok(()),
                (Op::Discard, _) if task.outcome == Err(Error::Io) => Ok(()),
                (_, outcome) => outcome,
            };
            pending.outcome = pending.outcome.and(outcome);
        }
        Ok(())
    }

    /// Fills the tables of pieces and tasks, and gives their lengths.
    fn plan(&mut self, taken: usize, write_through: bool) -> Result<(usize, usize)> {
        let ublock_bytes = self.geometry.ublock_bytes();
        let (mut pieces, mut tasks) = (0, 0);
        for request in 0..taken {
            while pieces < self.pieces.len() {
                let Ok(pending) = pending(&mut self.requests, request) else {
                    break;
                };
                if pending.zeroed.contains(&pending.left.start) {
                    pending.left.start = pending.zeroed.end;
                }
                if pending.left.is_empty() || pending.outcome.is_err() {
                    break;
                }
                let (offset, reads) = (pending.left.start, pending.request.op() == Op::Read);
                let (block, at) = (offset / ublock_bytes as u64, offset as usize % ublock_bytes);
                let len = (pending.left.end - offset).min((ublock_bytes - at) as u64) as usize;

                let target = match self.ucache.find(block) {
                    Some(slot) if !write_through => {
                        match core::mem::take(&mut self.ucache.value_mut(slot)?.prefetched) && reads
                        {
                            true => self.counters.ucache_misses += 1,
                            false => self.counters.ucache_hits += 1,
                        }
                        self.ucache.touch(slot)?;
                        Target::Cached(slot)
                    }
                    _ => {
                        let index = self.task_for(block, reads, &mut tasks)?;
                        let task = self.task(index)?;
                        // Reads and writes of one ublock go in separate batches, so that a failed
                        // read cannot fail a write that needs no old data.
                        if task.read != reads {
                            break;
                        }
                        if !reads && at <= task.covered {
                            task.covered = task.covered.max(at + len);
                        }
                        task.needs_load = task.read || task.covered < ublock_bytes;
                        Target::Task(index)
                    }
                };
                let piece = self.pieces.get_mut(pieces).ok_or(Error::Internal)?;
                *piece = Piece {
                    request,
                    offset,
                    len,
                    target,
                };
                pieces += 1;
                self::pending(&mut self.requests, request)?.left.start += len as u64;
            }
        }
        let loads = self.tasks.iter().take(tasks).filter(|task| task.needs_load);
        self.counters.ucache_misses += loads.count() as u64;
        Ok((pieces, tasks))
    }

    pub(super) fn task_for(&mut self, block: u64, reads: bool, tasks: &mut usize) -> Result<usize> {
        if let Some(index) = self
            .tasks
            .iter()
            .take(*tasks)
            .rposition(|task| task.block == block)
        {
            return Ok(index);
        }
        let task = self.task(*tasks)?;
        (task.block, task.covered, task.kept) = (block, 0, Ok(()));
        (task.read, task.dirty) = (reads, false);
        *tasks += 1;
        Ok(*tasks - 1)
    }

    fn copy(&mut self, index: usize) -> Result {
        let piece = *self.pieces.get(index).ok_or(Error::Internal)?;
        let request = &mut pending(&mut self.requests, piece.request)?.request;
        let writes = request.op() != Op::Read;
        let ublock = match piece.target {
            Target::Cached(slot) => {
                let cached = self.ucache.value_mut(slot)?;
                self.dirty_ublocks += usize::from(writes && !cached.dirty);
                cached.dirty |= writes;
                &mut cached.bytes
            }
            Target::Task(index) => match self.tasks.get_mut(index) {
                Some(task) if task.outcome.is_ok() => {
                    task.dirty |= writes;
                    &mut task.bytes
                }
                _ => return Ok(()),
            },
        };
        let at = piece.offset as usize % self.geometry.ublock_bytes();
        let bytes = span_mut(ublock, at, piece.len)?;
        let skip = (piece.offset - request.offset()) as usize;
        match request.op() {
            Op::Read => request.copy_in(skip, bytes),
            Op::Write => request.copy_out(skip, bytes),
            Op::Zero | Op::Discard => bytes.fill(0),
        }
        Ok(())
    }
}

fn pending<R>(requests: &mut [Option<Pending<R>>], index: usize) -> Result<&mut Pending<R>> {
    requests
        .get_mut(index)
        .and_then(Option::as_mut)
        .ok_or(Error::Internal)
}
