// SPDX-License-Identifier: GPL-2.0

//! I/O to the one disk, as futures that need no lock.

use super::platform::{Platform, Thread};
use super::{Error, Result};
use crate::engine::common::io::{Action, Command, Transfer};
use crate::engine::common::{slots::Slots, task};
use core::future::{poll_fn, Future};
use core::{iter::once, pin::pin, task::Poll};

/// A run of whole pages on the disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extent {
    /// In bytes from the start of the disk.
    pub offset: u64,
    /// In bytes.
    pub len: usize,
}

impl Extent {
    pub(super) fn end(self) -> u64 {
        self.offset + self.len as u64
    }

    /// The command that moves it to or from `start` in a buffer.
    pub(super) fn command(self, action: Action, start: usize) -> Command {
        Command {
            action,
            disk: 0,
            offset: self.offset,
            start,
            len: self.len,
        }
    }
}

pub(super) fn buffer<P: Platform>(platform: &P, thread: Thread, len: usize) -> Result<P::Transfer> {
    let allowed = (P::BUDGET.0)(len);
    (allowed
        .then(|| platform.transfer_for(thread, len))
        .flatten())
    .ok_or(Error::NoMemory)
}

/// The outcome of what was started on a buffer, once all of it has ended.
pub(super) fn outcome(transfer: &mut impl Transfer) -> Option<Result> {
    let progress = transfer.progress();
    (progress.pending == Slots::NONE).then_some(match progress.failed {
        Slots::NONE => Ok(()),
        _ => Err(Error::Io),
    })
}

pub(super) async fn run<P: Platform>(
    platform: &P,
    transfer: &mut P::Transfer,
    commands: impl Iterator<Item = Command>,
) -> Result {
    platform.submit(transfer, commands);
    poll_fn(|_| outcome(transfer).map_or(Poll::Pending, Poll::Ready)).await
}

/// Fills the start of the buffer.
pub async fn read<P: Platform>(
    platform: &P,
    transfer: &mut P::Transfer,
    offset: u64,
    len: usize,
) -> Result {
    let command = Extent { offset, len }.command(Action::Read, 0);
    run(platform, transfer, once(command)).await
}

/// Writes the start of the buffer, and makes it durable.
pub(super) async fn write_durably<P: Platform>(
    platform: &P,
    transfer: &mut P::Transfer,
    offset: u64,
    len: usize,
) -> Result {
    let command = Extent { offset, len }.command(Action::Write, 0);
    run(platform, transfer, once(command)).await?;
    flush(platform, transfer).await
}

pub(super) async fn flush<P: Platform>(platform: &P, transfer: &mut P::Transfer) -> Result {
    run(platform, transfer, once(Command::flush(0))).await
}

/// Runs a future to its end on the control thread.
pub fn finish<P: Platform, F: Future>(platform: &P, future: F) -> F::Output {
    let mut future = pin!(future);
    loop {
        match task::poll(future.as_mut()) {
            Some(output) => return output,
            None => platform.wait(),
        }
    }
}
