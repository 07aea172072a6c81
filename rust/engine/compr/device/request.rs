// SPDX-License-Identifier: GPL-2.0

//! Requests, and their cutting into ublocks.

use super::super::geometry::{Geometry, Parts};
use super::super::Result;
use core::ops::Range;

/// What a request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Copy out of the device.
    Read,
    /// Copy into the device. A flush is a durable write of nothing.
    Write,
    /// Make the range zeros.
    Zero,
    /// As `Zero`, but part of a ublock may stay as it is if the device is full.
    Discard,
}

/// A request to the device.
pub trait Request: Sized {
    /// Holds any number of them, and cannot fail to.
    type Queue: Queue<Self>;

    /// What it asks for.
    fn op(&self) -> Op;
    /// Where it starts, in bytes.
    fn offset(&self) -> u64;
    /// Its length.
    fn bytes(&self) -> u64;
    /// Whether every completed write must be durable before it is, and it before it completes.
    fn is_durable(&self) -> bool;
    /// Takes part of a write's data.
    fn copy_out(&self, skip: usize, into: &mut [u8]);
    /// Gives part of a read's data.
    fn copy_in(&mut self, skip: usize, from: &[u8]);
    /// Ends it.
    fn complete(self, outcome: Result);
}

/// First in, first out.
pub trait Queue<R> {
    /// An empty one.
    fn empty() -> Self;
    /// Adds the newest.
    fn push(&mut self, request: R);
    /// Takes the oldest.
    fn pop(&mut self) -> Option<R>;
}

/// A queue that knows how much it holds.
pub(super) struct Waiting<R: Request> {
    queue: R::Queue,
    pub(super) len: usize,
    pub(super) bytes: u64,
}

impl<R: Request> Waiting<R> {
    pub(super) fn new() -> Self {
        Self {
            queue: Queue::empty(),
            len: 0,
            bytes: 0,
        }
    }

    pub(super) fn push(&mut self, request: R) {
        (self.len, self.bytes) = (self.len + 1, self.bytes + request.bytes());
        self.queue.push(request);
    }

    pub(super) fn pop(&mut self) -> Option<R> {
        let request = self.queue.pop()?;
        (self.len, self.bytes) = (self.len - 1, self.bytes - request.bytes());
        Some(request)
    }
}

pub(super) fn bytes_of(request: &impl Request) -> Range<u64> {
    request.offset()..request.offset().saturating_add(request.bytes())
}

/// The bytes of a request that fall in one ublock.
#[derive(Clone, Copy, Default)]
pub(super) struct Span {
    pub(super) block: u64,
    /// Where it starts on the device, and in the ublock.
    pub(super) offset: u64,
    pub(super) at: usize,
    pub(super) len: usize,
    part_shift: u32,
}

impl Span {
    /// The first of a range, which is empty if the range is.
    pub(super) fn first(bytes: &Range<u64>, geometry: &Geometry) -> Self {
        let ublock_bytes = geometry.ublock_bytes();
        let at = bytes.start as usize % ublock_bytes;
        Self {
            block: bytes.start / ublock_bytes as u64,
            offset: bytes.start,
            at,
            len: bytes
                .end
                .saturating_sub(bytes.start)
                .min((ublock_bytes - at) as u64) as usize,
            part_shift: geometry.part_bytes().trailing_zeros(),
        }
    }

    pub(super) fn whole(block: u64, geometry: &Geometry) -> Self {
        Self::first(
            &(block * geometry.ublock_bytes() as u64..u64::MAX),
            geometry,
        )
    }

    pub(super) fn end(&self) -> u64 {
        self.offset + self.len as u64
    }

    fn parts(&self, start: usize, end: usize) -> Parts {
        let below = |bytes: usize| (1 << (bytes >> self.part_shift)) - 1;
        below(end) & !below(start)
    }

    /// The parts that it has any of.
    pub(super) fn touched(&self) -> Parts {
        self.parts(self.at, self.at + self.len + (1 << self.part_shift) - 1)
    }

    /// The parts that it has all of.
    pub(super) fn covered(&self) -> Parts {
        self.parts(self.at + (1 << self.part_shift) - 1, self.at + self.len)
    }

    /// Its bytes in these parts, as ranges of the ublock.
    pub(super) fn within(self, parts: Parts) -> impl Iterator<Item = Range<usize>> {
        let mut left = u32::from(parts & self.touched());
        core::iter::from_fn(move || {
            let first = (left != 0).then_some(left.trailing_zeros())?;
            let end = first + (left >> first).trailing_ones();
            left = left >> end << end;
            let [start, end] = [first, end].map(|part| (part as usize) << self.part_shift);
            Some(start.max(self.at)..end.min(self.at + self.len))
        })
    }

    /// Gives a read its bytes in these parts of a ublock.
    pub(super) fn deliver(self, parts: Parts, ublock: &[u8], request: &mut impl Request) {
        let skip = (self.offset - request.offset()) as usize;
        for range in self.within(parts) {
            request.copy_in(
                skip + range.start - self.at,
                ublock.get(range).unwrap_or_default(),
            );
        }
    }

    /// Writes a request's bytes into a ublock.
    pub(super) fn apply(self, request: &impl Request, ublock: &mut [u8]) {
        let bytes = ublock
            .get_mut(self.at..self.at + self.len)
            .unwrap_or_default();
        match request.op() {
            Op::Write => request.copy_out((self.offset - request.offset()) as usize, bytes),
            _ => bytes.fill(0),
        }
    }
}

/// Copies these parts of one ublock to another.
pub(super) fn copy_parts(parts: Parts, from: &[u8], to: &mut [u8], geometry: &Geometry) {
    for range in Span::whole(0, geometry).within(parts) {
        if let Some((to, from)) = to.get_mut(range.clone()).zip(from.get(range)) {
            to.copy_from_slice(from);
        }
    }
}
