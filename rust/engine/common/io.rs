// SPDX-License-Identifier: GPL-2.0

//! How an engine does its own I/O: it starts commands on a buffer, and later sees them end.

use super::slots::Slots;
use core::ops::DerefMut;

/// What a command does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Fills part of the buffer.
    Read,
    /// Writes part of the buffer, perhaps only to the disk's cache.
    Write,
    /// As `Write`, but nothing waits for it. RAID-5 then gives a stripe time to fill.
    WriteBehind,
    /// Writes past the disk's cache.
    WriteFua,
    /// Makes durable the writes that had ended when it was started.
    Flush,
    /// Tells the disk that a range, of less than 4 GiB, is not in use. It takes no data.
    Discard,
}

/// One I/O, of whole sectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Command {
    /// What it does.
    pub action: Action,
    /// The slot that it goes to.
    pub disk: usize,
    /// Bytes from the start of that disk.
    pub offset: u64,
    /// Where its data lies in the buffer.
    pub start: usize,
    /// In bytes.
    pub len: usize,
}

impl Command {
    /// A flush of one disk.
    pub fn flush(disk: usize) -> Self {
        Self {
            action: Action::Flush,
            disk,
            offset: 0,
            start: 0,
            len: 0,
        }
    }
}

/// How far the commands that were last started on a buffer have got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// The disks that still have one in flight.
    pub pending: Slots,
    /// The disks that have failed one.
    pub failed: Slots,
}

/// A buffer for I/O. Its bytes are out of reach from a start until nothing is pending.
pub trait Transfer: DerefMut<Target = [u8]> {
    /// Never waits.
    fn progress(&mut self) -> Progress;
}

/// An engine's disks, by slot.
pub trait Disks {
    /// A buffer that suits them.
    type Transfer: Transfer;

    /// Allocates a buffer, unless memory is short.
    fn transfer(&self, len: usize) -> Option<Self::Transfer>;
    /// Starts commands on an idle buffer. They run in any order, so none may write what another
    /// uses. The engine is given a turn whenever a disk has ended its share of them.
    fn submit(&self, transfer: &mut Self::Transfer, commands: impl Iterator<Item = Command>);
}
