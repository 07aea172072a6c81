// SPDX-License-Identifier: GPL-2.0

//! Whether a disk's volatile cache may hold a write that md was told had completed.
//!
//! It takes no lock and keeps nothing for each request, so it errs towards saying yes.

use super::queue::{Op, Request};
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// A write has completed that no completed flush is known to cover.
const UNFLUSHED: usize = 1;
/// One has completed since the last flush was sent.
const UNCOVERED: usize = 2;
/// The other bits count the flushes and FUA writes in flight.
const ONE_FLUSH: usize = 4;

/// One disk's state.
#[derive(Default)]
pub(crate) struct WriteCache(AtomicUsize);

impl WriteCache {
    /// Call it before a request goes to the disk.
    #[inline]
    pub(crate) fn sent(&self, request: &impl Request) {
        if request.is_durable() {
            self.flush_sent(request.has_preflush());
        }
    }

    /// Call it when the disk has done a request. The engine accounts for those that fail.
    #[inline]
    pub(crate) fn completed(&self, request: &impl Request) {
        if request.op() != Op::Read && request.range().1 > 0 && !request.has_fua() {
            self.wrote();
        }
        if request.is_durable() {
            self.flush_ended(true);
        }
    }

    pub(crate) fn wrote(&self) {
        // Most writes find both set, and then need not own the cache line.
        if self.0.load(SeqCst) & UNCOVERED == 0 {
            self.0.fetch_or(UNFLUSHED | UNCOVERED, SeqCst);
        }
    }

    pub(crate) fn flush_sent(&self, covers_earlier_writes: bool) {
        let covered = if covers_earlier_writes { UNCOVERED } else { 0 };
        self.update(|state| state.wrapping_add(ONE_FLUSH) & !covered);
    }

    /// Only the last flush in flight can clear the state, as any other may have been sent too soon.
    pub(crate) fn flush_ended(&self, ok: bool) {
        self.update(|state| match state.saturating_sub(ONE_FLUSH) {
            UNFLUSHED if ok => 0,
            left if !ok && left & UNFLUSHED != 0 => left | UNCOVERED,
            left => left,
        });
    }

    pub(crate) fn has_unflushed(&self) -> bool {
        self.0.load(SeqCst) & UNFLUSHED != 0
    }

    /// Whether a flush is in flight, or has failed and is yet to be served.
    pub(crate) fn is_flushing(&self) -> bool {
        self.0.load(SeqCst) >= ONE_FLUSH
    }

    /// For another disk in the slot. No request may be in flight.
    pub(crate) fn reset(&self) {
        self.0.store(0, SeqCst);
    }

    #[allow(deprecated, reason = "the kernel's compiler has no `try_update`")]
    fn update(&self, change: impl Fn(usize) -> usize) {
        // The closure never declines.
        let _ = self.0.fetch_update(SeqCst, SeqCst, |old| Some(change(old)));
    }
}
