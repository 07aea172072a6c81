// SPDX-License-Identifier: GPL-2.0

//! The members' requests, as the engine takes and ends them.

use super::address::MemberOffset;
use super::{layout::Place, slots::Slots};

/// What a request asks for. A flush is an empty, durable write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Op {
    Read,
    Write,
    WriteZeroes,
    Discard,
}

/// One request to a member.
pub trait Request {
    /// What it asks for.
    fn op(&self) -> Op;
    /// Its offset and length in the member.
    fn range(&self) -> (MemberOffset, u64);
    /// Whether it carries PREFLUSH or FUA.
    fn is_durable(&self) -> bool;
    /// Whether it flushes the writes that completed before it.
    fn has_preflush(&self) -> bool {
        self.is_durable()
    }
    /// Whether its own data is durable when it completes.
    fn has_fua(&self) -> bool {
        self.is_durable()
    }
    /// Copies a write's data, from `skip` bytes in.
    fn copy_out(&self, skip: usize, into: &mut [u8]);
    /// Fills in a read's data, from `skip` bytes in.
    fn copy_in(&mut self, skip: usize, from: &[u8]);
}

/// How a member's requests are served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// Straight to its own disk, if its gate admits them.
    Direct,
    /// Through the engine.
    Held,
    /// Nowhere: every request fails.
    Failed,
}

/// Counts a request as in flight, until it is given back to its gate.
#[derive(Debug)]
pub struct Ticket(pub(super) u8);

/// The FIFOs that each member has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    /// Requests that the direct route or the gate turned away.
    Incoming,
    /// Requests that a disk failed, whether they were direct or forwarded.
    Retry,
    /// Requests that need I/O of the engine's own, which the member's task does.
    Slow,
    /// Requests that wait for a disk, a shift, a write-intent map or room in the journal.
    Waiting,
    /// Writes in the staged frame.
    Staged,
    /// Writes in the frame that is being written.
    Writing,
    /// Durable writes that the journal's next flush will cover.
    Unflushed,
    /// Those that the flush in flight covers.
    Flushing,
}

/// How many queues a member has.
pub const QUEUES: usize = 8;

/// Every member's queues. None of this may allocate.
pub trait Queues {
    /// A bio in the kernel.
    type Request: Request;

    /// Takes the oldest request of a queue.
    fn pop(&mut self, member: usize, queue: Queue) -> Option<Self::Request>;
    /// Adds a request to a queue.
    fn push(&mut self, member: usize, queue: Queue, request: Self::Request);
    /// Ends a request.
    fn complete(&mut self, member: usize, request: Self::Request, ok: bool);
    /// The members whose [`Queue::Incoming`] has had a request since the last call, and perhaps others.
    fn take_arrivals(&mut self) -> Slots;
    /// The same for [`Queue::Retry`].
    fn take_failures(&mut self) -> Slots;
    /// Sends a request to `place` without waiting. It then ends as a direct request does.
    fn forward(&mut self, member: usize, request: Self::Request, place: Place, ticket: Ticket);
    /// Takes the first `len` bytes off a read, as a request of their own. It may decline.
    fn split(
        &mut self,
        _member: usize,
        _request: &mut Self::Request,
        _len: u64,
    ) -> Option<Self::Request> {
        None
    }
}
