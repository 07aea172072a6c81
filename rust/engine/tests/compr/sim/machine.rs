// SPDX-License-Identifier: GPL-2.0

//! The platform around a simulated disk. A thread runs only when it has been woken.

use super::disk::{Disk, SECTOR};
use paraid_engine::common::io::{Action, Command, Disks, Progress, Transfer};
use paraid_engine::common::slots::Slots;
use paraid_engine::compr::cblock::Algorithm;
use paraid_engine::compr::platform::{Codecs, Platform, Thread};
use paraid_engine::compr::{budget::Budget, fill::Fill};
use std::cell::{Cell, RefCell, RefMut};
use std::collections::BTreeSet;
use std::ops::{Deref, DerefMut};
use std::rc::Rc;

pub const WORKERS: usize = 2;

#[derive(Default)]
pub struct Host {
    pub now_ms: u64,
    pub timer_ms: Option<u64>,
    /// By index.
    pub woken: BTreeSet<usize>,
    pub announced: Vec<Fill>,
    pub logged: Vec<String>,
}

#[derive(Clone)]
pub struct Machine(Rc<(RefCell<Disk>, RefCell<Host>)>);

impl Machine {
    pub fn new(bytes: u64, seed: u64) -> Self {
        Self(Rc::new((Disk::new(bytes, seed).into(), Default::default())))
    }

    pub fn disk(&self) -> RefMut<'_, Disk> {
        self.0 .0.borrow_mut()
    }

    pub fn host(&self) -> RefMut<'_, Host> {
        self.0 .1.borrow_mut()
    }

    /// Ends one command, and says whether there was any.
    pub fn interrupt(&self) -> bool {
        let owner = self.disk().end_one();
        owner.inspect(|&thread| self.wake(thread)).is_some()
    }
}

pub struct Buffer {
    machine: Machine,
    owner: Thread,
    bytes: Vec<u8>,
    in_flight: Vec<(u64, Command)>,
    failed: bool,
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        assert!(self.in_flight.is_empty(), "a buffer was used in flight");
        &self.bytes
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        assert!(self.in_flight.is_empty(), "a buffer was reused in flight");
        &mut self.bytes
    }
}

impl Transfer for Buffer {
    fn progress(&mut self) -> Progress {
        let mut disk = self.machine.disk();
        self.in_flight.retain(|(ticket, command)| {
            let Some(outcome) = disk.ended.remove(ticket) else {
                return true;
            };
            self.failed |= outcome.is_none();
            if command.action == Action::Read {
                let into = &mut self.bytes[command.start..][..command.len];
                into.copy_from_slice(&outcome.unwrap_or_else(|| vec![0xbb; command.len]));
            }
            false
        });
        let slots = |is_in: bool| Slots::from_bits(is_in.into());
        Progress {
            pending: slots(!self.in_flight.is_empty()),
            failed: slots(self.failed),
        }
    }
}

/// Drops the zeros that end each sector.
pub struct Trimmer;

impl Codecs for Trimmer {
    fn compress(&mut self, _: Algorithm, from: &[u8], into: &mut [u8]) -> Option<usize> {
        let mut at = 0;
        for sector in from.chunks(SECTOR) {
            let len = sector
                .iter()
                .rposition(|&byte| byte != 0)
                .map_or(0, |last| last + 1);
            let room = into.get_mut(at..at + 2 + len)?;
            room[..2].copy_from_slice(&(len as u16).to_le_bytes());
            room[2..].copy_from_slice(&sector[..len]);
            at += 2 + len;
        }
        Some(at)
    }

    fn decompress(&mut self, _: Algorithm, mut from: &[u8], into: &mut [u8]) -> Option<usize> {
        for sector in into.chunks_mut(SECTOR) {
            let (len, rest) = from.split_first_chunk()?;
            let kept;
            (kept, from) = rest.split_at_checked(u16::from_le_bytes(*len).into())?;
            sector.fill(0);
            sector.get_mut(..kept.len())?.copy_from_slice(kept);
        }
        Some(into.len())
    }

    fn decompress_start(
        &mut self,
        algorithm: Algorithm,
        from: &[u8],
        into: &mut [u8],
        wanted: usize,
    ) -> Option<usize> {
        into.fill(0xcc);
        self.decompress(algorithm, from, &mut into[..wanted])
    }
}

thread_local! {
    /// What the engine has asked for on this thread.
    pub static ALLOCATED: Cell<usize> = const { Cell::new(0) };
    /// Any one allocation above this fails.
    pub static LARGEST: Cell<usize> = const { Cell::new(usize::MAX) };
    /// Lets other threads run. It is called where the engine must not hold its lock.
    pub static PREEMPT: RefCell<Option<Rc<dyn Fn()>>> = const { RefCell::new(None) };
}

fn count(bytes: usize) -> bool {
    ALLOCATED.set(ALLOCATED.get() + bytes);
    bytes <= LARGEST.get()
}

fn preempt() {
    PREEMPT.with_borrow(Clone::clone).inspect(|run| run());
}

impl Disks for Machine {
    type Transfer = Buffer;

    fn transfer(&self, len: usize) -> Option<Buffer> {
        self.transfer_for(Thread::Control, len)
    }

    fn submit(&self, transfer: &mut Buffer, commands: impl Iterator<Item = Command>) {
        assert!(transfer.in_flight.is_empty());
        transfer.failed = false;
        preempt();
        for command in commands {
            let ticket = self.disk().start(command, &transfer.bytes, transfer.owner);
            transfer.in_flight.push((ticket, command));
        }
    }
}

impl Platform for Machine {
    type Codecs = Trimmer;

    const BUDGET: Budget = Budget(count);

    fn crc32c(bytes: &[u8]) -> u32 {
        crate::checksum(bytes)
    }

    /// Any other checksum will do.
    fn xxh64(bytes: &[u8]) -> u64 {
        preempt();
        crate::checksum(bytes).swap_bytes().into()
    }

    fn size_bytes(&self) -> u64 {
        self.disk().bytes
    }

    fn takes_discards(&self) -> bool {
        self.disk().takes_discards
    }

    fn workers(&self) -> usize {
        WORKERS
    }

    fn codecs(&self) -> Option<Trimmer> {
        Some(Trimmer)
    }

    fn transfer_for(&self, owner: Thread, len: usize) -> Option<Buffer> {
        Some(Buffer {
            machine: self.clone(),
            owner,
            bytes: vec![0; len],
            in_flight: vec![],
            failed: false,
        })
    }

    fn wake(&self, thread: Thread) {
        self.host().woken.insert(thread.index());
    }

    fn wait(&self) {
        assert!(self.interrupt(), "the control thread waits for nothing");
    }

    fn set_timer(&self, at_ms: Option<u64>) {
        self.host().timer_ms = at_ms;
    }

    fn random(&self) -> u64 {
        self.disk().rng.u64(..)
    }

    fn now_ms(&self) -> u64 {
        self.host().now_ms
    }

    fn log(&self, message: std::fmt::Arguments<'_>) {
        self.host().logged.push(message.to_string());
        if std::env::var_os("LOG").is_some() {
            println!("{message}");
        }
    }

    fn announce(&self, fill: Fill) {
        self.host().announced.push(fill);
    }
}
