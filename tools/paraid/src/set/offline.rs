// SPDX-License-Identifier: GPL-2.0

//! Runs the module's engine in this process, to replay a stopped set's journal. It takes no requests.

use crate::block::{buffer::Buffer, storage::Storage};
use crate::md::Span;
use anyhow::{ensure, Context};
use paraid_engine::address::MemberOffset;
use paraid_engine::common::io::{self, Action, Command};
use paraid_engine::common::task::Lock;
use paraid_engine::gate::Gate;
use paraid_engine::layout::Place;
use paraid_engine::platform::Platform;
use paraid_engine::protocol::field::Uuid;
use paraid_engine::queue::{Op, Queue, Queues, Request, Ticket};
use paraid_engine::set::{control, Set, Task, Tasks};
use paraid_engine::{index, slots::Slots, superblock::Superblock, Error};
use std::{cell::Cell, collections::BTreeMap, fmt, time::UNIX_EPOCH};

/// Where members hold older data than was written.
#[derive(Default)]
pub struct Losses {
    pub ranges: Vec<Span>,
    /// These may do so anywhere.
    pub unknown: Slots,
}

/// Starts and stops a set whose selection gave `state`, which leaves each working disk whole.
/// `disks` is by slot.
pub fn replay<S: Storage>(
    disks: Vec<Option<&S>>,
    state: &Superblock,
    forced: bool,
) -> Result<Losses, Error> {
    let (members, now_ms) = (0..state.geometry.disks(), &Cell::new(0));
    let engine = Offline::engine(disks, state, now_ms)?;
    let mut tasks = Set::tasks(&engine)?;
    let start_and_stop = async |task: &mut Task<'_, _>| {
        task.start(forced).await?;
        task.stop().await;
        Ok::<_, Error>(())
    };
    control(&engine, start_and_stop, || {
        now_ms.set(now_ms.get() + u64::from(tasks.turn()))
    })?;
    let engine = engine.lock();
    let lost = members.flat_map(|slot| {
        engine.lost_ranges(slot).iter().map(move |range| Span {
            slot,
            offset: range.start.0,
            len: range.end - range.start,
        })
    });
    Ok(Losses {
        ranges: lost.collect(),
        unknown: engine.status().state.unknown_loss,
    })
}

/// Drains a set's volume, and removes it. Once the members are whole, `start_array` is to start md on
/// those that it is given, by a way of its own.
pub fn remove_volume<S: Storage>(
    disks: Vec<Option<&S>>,
    state: &Superblock,
    forced: bool,
    start_array: impl FnOnce(Slots) -> anyhow::Result<(S, Uuid)>,
) -> anyhow::Result<()> {
    let now_ms = &Cell::new(0);
    let engine = Offline::engine(disks, state, now_ms)?;
    let mut tasks = Set::tasks(&engine)?;
    let mut turn = || now_ms.set(now_ms.get() + u64::from(tasks.turn()));
    let start = async |task: &mut Task<'_, Offline<'_, S>>| {
        task.start(forced).await?;
        task.give_up_replicas().await;
        let state = task.status().state;
        ensure!(
            forced || state.damaged & state.geometry.members() & !state.failed == Slots::NONE,
            "a member has lost ranges, where plain md would read old data: start the set and let md repair them, or use --force"
        );
        let (array, uuid) = start_array(state.geometry.members() & !state.failed)?;
        task.platform_mut().array = Some(array);
        Ok(task.start_volume(uuid.0, forced).await)
    };
    let mut outcome = control(&engine, start, &mut turn)?;
    while matches!(outcome, Ok(()) | Err(Error::Waking)) && engine.lock().has_running_volume() {
        turn();
        for range in engine
            .lock()
            .lost_ranges(state.geometry.volume_slot())
            .iter()
            .filter(|_| forced)
        {
            log::warn!(
                "the array has old data in {} bytes at byte {}.",
                range.end - range.start,
                range.start.0
            );
        }
        outcome = control(
            &engine,
            async |task| task.remove_volume(forced).await,
            &mut turn,
        );
    }
    if engine.lock().status().state.volume.is_some() {
        outcome.context("cannot drain the volume")?;
    }
    control(&engine, async |task| task.stop().await, &mut turn);
    Ok(())
}

struct Offline<'a, S> {
    disks: Vec<Option<&'a S>>,
    /// In the slot after theirs.
    array: Option<S>,
    gates: Vec<Gate>,
    /// All I/O has ended when it has been submitted, so waiting only moves this clock.
    now_ms: &'a Cell<u64>,
}

impl<'a, S: Storage> Offline<'a, S> {
    fn engine(
        disks: Vec<Option<&'a S>>,
        state: &Superblock,
        now_ms: &'a Cell<u64>,
    ) -> Result<Lock<Set<Self>>, Error> {
        let gates = (0..state.geometry.disks()).map(|_| Gate::new(&state.geometry));
        let platform = Self {
            disks,
            array: None,
            gates: gates.collect::<Result<_, _>>()?,
            now_ms,
        };
        Ok(Lock::new(Set::new(platform, state)?))
    }

    fn disk(&self, slot: usize) -> Option<&S> {
        self.disks.get(slot).copied().unwrap_or(self.array.as_ref())
    }

    fn carry_out(&self, command: Command, buffer: &mut [u8]) -> Option<()> {
        let (disk, offset) = (self.disk(command.disk)?, command.offset);
        let range = command.start..command.start + command.len;
        let outcome = match command.action {
            Action::Read => disk.read_at(offset, buffer.get_mut(range)?),
            // The engine does not see the flushes that md sends here, and md hides their errors.
            Action::Write | Action::WriteBehind if command.disk < self.disks.len() => {
                disk.write_at(offset, buffer.get(range)?)
            }
            Action::Write | Action::WriteBehind | Action::WriteFua => {
                disk.write_through(offset, buffer.get(range)?)
            }
            Action::Flush => disk.flush(),
            Action::Discard => Ok(()),
        };
        outcome
            .inspect_err(|error| log::warn!("{disk}, at byte {offset}: {error}"))
            .ok()
    }
}

impl<S: Storage> io::Disks for Offline<'_, S> {
    type Transfer = Buffer;

    fn transfer(&self, len: usize) -> Option<Buffer> {
        Some(Buffer::new(len))
    }

    fn submit(&self, buffer: &mut Buffer, commands: impl Iterator<Item = Command>) {
        let refused = commands.filter(|&command| self.carry_out(command, buffer).is_none());
        buffer.progress.failed = refused.map(|command| command.disk).collect::<Slots>();
    }
}

enum NoRequest {}

impl Request for NoRequest {
    fn op(&self) -> Op {
        match *self {}
    }

    fn range(&self) -> (MemberOffset, u64) {
        match *self {}
    }

    fn is_durable(&self) -> bool {
        match *self {}
    }

    fn copy_out(&self, _: usize, _: &mut [u8]) {}

    fn copy_in(&mut self, _: usize, _: &[u8]) {}
}

impl<S> Queues for Offline<'_, S> {
    type Request = NoRequest;

    fn pop(&mut self, _: usize, _: Queue) -> Option<NoRequest> {
        None
    }

    fn take_arrivals(&mut self) -> Slots {
        Slots::NONE
    }

    fn take_failures(&mut self) -> Slots {
        Slots::NONE
    }

    fn push(&mut self, _: usize, _: Queue, _: NoRequest) {}

    fn complete(&mut self, _: usize, _: NoRequest, _: bool) {}

    fn forward(&mut self, _: usize, _: NoRequest, _: Place, _: Ticket) {}
}

/// Reading their labels has started the disks, and none is stopped here.
impl<S: Storage> Platform for Offline<'_, S> {
    type Map = BTreeMap<u64, index::Span>;

    fn crc32c(bytes: &[u8]) -> u32 {
        crc32c::crc32c(bytes)
    }

    fn size_bytes(&self, disk: usize) -> Option<u64> {
        self.disk(disk).map(S::size_bytes)
    }

    fn sector_bytes(&self) -> usize {
        let sectors = self.disks.iter().flatten().map(|disk| disk.sector_bytes());
        sectors.fold(512, usize::max)
    }

    fn is_ready(&self, disk: usize) -> bool {
        self.disk(disk).is_some()
    }

    fn start(&self, _: usize) {}

    fn stop(&self, _: usize) {}

    fn gate(&self, member: usize) -> Option<&Gate> {
        self.gates.get(member)
    }

    fn now_ms(&self) -> u64 {
        self.now_ms.get()
    }

    fn unix_s(&self) -> u64 {
        UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
    }

    fn busy_ms(&self, _: usize) -> u64 {
        0
    }

    fn log(&self, message: fmt::Arguments<'_>) {
        log::info!("{message}");
    }
}
