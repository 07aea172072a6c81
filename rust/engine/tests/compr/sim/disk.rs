// SPDX-License-Identifier: GPL-2.0

//! A disk with a volatile cache.
//!
//! The fault model: commands in flight end in any order. A flush makes durable the writes that had
//! ended when it began. A power cut keeps any subset of the other sectors. A host crash keeps the
//! cache, still volatile. A read takes its data when it starts or when it ends. A discard writes junk.

use fastrand::Rng;
use paraid_engine::common::io::{Action, Command};
use paraid_engine::compr::geometry::PAGE;
use paraid_engine::compr::io::Extent;
use paraid_engine::compr::platform::Thread;
use std::collections::{BTreeMap, BTreeSet};

pub const SECTOR: usize = 512;

pub type Pages = BTreeMap<u64, Vec<u8>>;

/// What a command gave: the data of a read, or nothing. `None` if it failed.
pub type Outcome = Option<Vec<u8>>;

type Filter = Box<dyn Fn(&Command) -> bool>;

enum Effect {
    Read,
    Write(Vec<(u64, Vec<u8>)>),
    /// Of the writes up to this one.
    Flush(u64),
    Done(Outcome),
}

struct InFlight {
    command: Command,
    owner: Thread,
    effect: Effect,
}

#[derive(Default)]
pub struct Disk {
    pub bytes: u64,
    pub rng: Rng,
    /// By offset. A page that is missing is zeros.
    pub platter: Pages,
    /// Each page's versions, with the number of the write that brought each.
    cache: BTreeMap<u64, Vec<(u64, Vec<u8>)>>,
    landed: u64,
    in_flight: BTreeMap<u64, InFlight>,
    pub ended: BTreeMap<u64, Outcome>,
    next_ticket: u64,
    /// The machine goes down at this many more writes, discards and flushes.
    pub fuse: Option<u32>,
    pub down: bool,
    pub unreadable: BTreeSet<u64>,
    /// Whether a write makes an unreadable page readable, as when a disk remaps it.
    pub writes_mend: bool,
    /// So many reads succeed, and then so many fail.
    pub outage: (u32, u32),
    /// A command for which it is true does not end.
    pub stalls: Option<Filter>,
    pub refuses_writes: bool,
    pub takes_discards: bool,
    /// Drops each flush for which it is true of the offset that was last written.
    pub drops_flush: Option<Box<dyn Fn(Option<u64>) -> bool>>,
    last_written: Option<u64>,
    pub read_bytes: u64,
    pub reads: Vec<Extent>,
    pub writes: Vec<Extent>,
    pub discards: Vec<Extent>,
    pub flushes: u64,
}

fn offsets(command: &Command) -> impl Iterator<Item = u64> {
    (command.offset..command.offset + command.len as u64).step_by(PAGE)
}

impl Disk {
    pub fn new(bytes: u64, seed: u64) -> Self {
        Self {
            bytes,
            rng: Rng::with_seed(seed),
            ..Self::default()
        }
    }

    pub fn written_bytes(&self) -> u64 {
        self.writes.iter().map(|extent| extent.len as u64).sum()
    }

    /// Brings the machine back up.
    pub fn reboot(&mut self, power_was_cut: bool) {
        for started in std::mem::take(&mut self.in_flight).into_values() {
            if let Effect::Write(mut pages) = started.effect {
                pages.retain(|_| self.rng.u8(..4) > 0);
                self.land(pages);
            }
        }
        if power_was_cut {
            // Losing little is as telling as losing much.
            let odds = [2, 8, 64][self.rng.usize(..3)];
            for (offset, versions) in std::mem::take(&mut self.cache) {
                let page = self.platter.entry(offset).or_insert_with(|| vec![0; PAGE]);
                for (_, version) in versions {
                    let kept = if self.rng.u8(..odds) == 0 {
                        self.rng.u8(..)
                    } else {
                        0xff
                    };
                    for sector in (0..PAGE / SECTOR).filter(|sector| kept >> sector & 1 == 1) {
                        let range = sector * SECTOR..(sector + 1) * SECTOR;
                        page[range.clone()].copy_from_slice(&version[range]);
                    }
                }
            }
        }
        (self.down, self.fuse, self.last_written) = (false, None, None);
    }

    /// What an idle disk does unasked.
    pub fn write_out(&mut self) {
        while self.end_one().is_some() {}
        self.make_durable(self.landed);
    }

    fn make_durable(&mut self, last: u64) {
        for (&offset, versions) in &mut self.cache {
            let covered = versions.partition_point(|&(write, _)| write <= last);
            if let Some((_, page)) = versions.drain(..covered).next_back() {
                self.platter.insert(offset, page);
            }
        }
        self.cache.retain(|_, versions| !versions.is_empty());
    }

    fn burn_fuse(&mut self) -> bool {
        self.down |= self.fuse == Some(0);
        self.fuse = self.fuse.map(|left| left.saturating_sub(1));
        self.down || self.refuses_writes
    }

    fn land(&mut self, pages: Vec<(u64, Vec<u8>)>) {
        self.landed += 1;
        for (offset, page) in pages {
            if self.writes_mend {
                self.unreadable.remove(&offset);
            }
            self.cache
                .entry(offset)
                .or_default()
                .push((self.landed, page));
        }
    }

    fn read(&mut self, command: &Command) -> Outcome {
        match &mut self.outage {
            (0, 0) => {}
            (0, failing) => {
                *failing -= 1;
                return None;
            }
            (sound, _) => *sound -= 1,
        }
        let mut bytes = Vec::with_capacity(command.len);
        for offset in offsets(command) {
            if self.down || self.unreadable.contains(&offset) {
                return None;
            }
            let cached = self.cache.get(&offset).and_then(|it| Some(&it.last()?.1));
            bytes.extend_from_slice(
                cached
                    .or(self.platter.get(&offset))
                    .map_or(&[0; PAGE], |it| it),
            );
            self.read_bytes += PAGE as u64;
        }
        Some(bytes)
    }

    fn is_stalled(&self, command: &Command) -> bool {
        self.stalls.as_ref().is_some_and(|stalls| stalls(command))
    }

    /// Gives the ticket under which its outcome will be in `ended`.
    pub fn start(&mut self, command: Command, buffer: &[u8], owner: Thread) -> u64 {
        let Command { offset, len, .. } = command;
        assert!(offset % PAGE as u64 == 0 && len % PAGE == 0 && offset + len as u64 <= self.bytes);
        assert_eq!(len == 0, command.action == Action::Flush);
        let extent = Extent { offset, len };
        let effect = match command.action {
            Action::Read => {
                self.reads.push(extent);
                match self.is_stalled(&command) || self.rng.bool() {
                    true => Effect::Read,
                    false => Effect::Done(self.read(&command)),
                }
            }
            _ if self.burn_fuse() => Effect::Done(None),
            Action::Flush => {
                self.flushes += 1;
                let is_dropped = self
                    .drops_flush
                    .as_ref()
                    .is_some_and(|drops| drops(self.last_written));
                Effect::Flush(if is_dropped { 0 } else { self.landed })
            }
            Action::Discard => {
                assert!(self.takes_discards);
                self.discards.push(extent);
                let range = offset..offset + len as u64;
                let used = self.platter.range(range.clone()).map(|it| it.0);
                let used = used.chain(self.cache.range(range).map(|it| it.0));
                Effect::Write(used.map(|&offset| (offset, vec![0xdd; PAGE])).collect())
            }
            Action::Write | Action::WriteBehind => {
                self.writes.push(extent);
                self.last_written = Some(offset);
                let pages = buffer[command.start..][..len]
                    .chunks(PAGE)
                    .map(<[u8]>::to_vec);
                Effect::Write(offsets(&command).zip(pages).collect())
            }
            Action::WriteFua => unimplemented!("compr flushes instead"),
        };
        self.next_ticket += 1;
        self.in_flight.insert(
            self.next_ticket,
            InFlight {
                command,
                owner,
                effect,
            },
        );
        self.next_ticket
    }

    pub fn is_busy(&self) -> bool {
        self.in_flight
            .values()
            .any(|it| !self.is_stalled(&it.command))
    }

    /// Ends any one command that is not stalled, and gives the thread that waits for it.
    pub fn end_one(&mut self) -> Option<Thread> {
        let ready = self
            .in_flight
            .iter()
            .filter(|(_, it)| !self.is_stalled(&it.command));
        let ready: Vec<u64> = ready.map(|(&ticket, _)| ticket).collect();
        let ticket = self.rng.choice(ready)?;
        let InFlight {
            command,
            owner,
            effect,
        } = self.in_flight.remove(&ticket)?;
        let outcome = match effect {
            Effect::Done(outcome) => outcome,
            Effect::Read => self.read(&command),
            // It may yet be on the disk when the machine comes back.
            Effect::Write(mut pages) if self.down => {
                pages.retain(|_| self.rng.u8(..4) > 0);
                self.land(pages);
                None
            }
            Effect::Flush(_) if self.down => None,
            Effect::Write(pages) => {
                self.land(pages);
                Some(vec![])
            }
            Effect::Flush(last) => {
                self.make_durable(last);
                Some(vec![])
            }
        };
        self.ended.insert(ticket, outcome);
        Some(owner)
    }
}
