// SPDX-License-Identifier: GPL-2.0

//! What the engine needs from the kernel, or from a simulator.

use super::gate::Gate;
use super::index::SpanMap;
use super::ledger::Method;
use super::queue::Queues;
use super::wakes::Process;
use crate::engine::common::io::Disks;
use core::fmt;

/// What the system is told of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Notice {
    Shift { gear: usize },
    Failure { slot: usize },
    Wake { number: u64 },
}

/// A set's disks, by slot, its members' requests, and its surroundings. No call waits for a device.
///
/// While a volume is attached, its slot has md's array as a disk, and a gate as a member does. That slot's
/// queues are asked for at any time.
pub trait Platform: Disks + Queues {
    /// The journal's index.
    type Map: SpanMap;

    /// The standard CRC32C.
    fn crc32c(bytes: &[u8]) -> u32;
    /// A disk's size; `None` if it is missing.
    fn size_bytes(&self, disk: usize) -> Option<u64>;
    /// The gate that a member's direct requests pass. Every member has one.
    fn gate(&self, member: usize) -> Option<&Gate>;
    /// Begins to spin a disk down, if it can be.
    fn stop(&self, disk: usize);
    /// Begins a spin-up.
    fn start(&self, disk: usize);
    /// Whether a disk takes I/O.
    fn is_ready(&self, disk: usize) -> bool;
    /// The total time for which a disk has had I/O in flight.
    fn busy_ms(&self, disk: usize) -> u64;
    /// A monotonic clock.
    fn now_ms(&self) -> u64;
    /// Tells the administrator.
    fn log(&self, message: fmt::Arguments<'_>);

    /// The largest logical sector of the disks.
    fn sector_bytes(&self) -> usize {
        512
    }
    /// The sum of the times for which each of a disk's requests was in flight.
    fn waited_ms(&self, disk: usize) -> u64 {
        self.busy_ms(disk)
    }
    /// Whether a disk is still attached. Asking sends it nothing.
    fn is_present(&self, disk: usize) -> bool {
        self.size_bytes(disk).is_some()
    }
    /// Whether a disk that we stopped has been seen spinning.
    fn woke_itself(&self, _disk: usize) -> bool {
        false
    }
    /// After an error: asks the disk whether it is stopped, and so needs only a start.
    fn ask_if_stopped(&self, _disk: usize) {}
    /// Its answer, once that has come.
    fn is_stopped(&self, _disk: usize) -> Option<bool> {
        Some(false)
    }
    /// Whether a disk can lose writes that it has completed.
    fn has_write_cache(&self, _disk: usize) -> bool {
        true
    }
    /// Chooses how a disk is stopped.
    fn use_method(&self, _disk: usize, _method: Method) {}
    /// Lowers a disk's speed until its next request, if it can be.
    fn slow(&self, _disk: usize) {}
    /// How much of the array makes a whole stripe, or 0.
    fn stripe_bytes(&self) -> u64 {
        0
    }
    /// How much of a stripe lies on one member, or 0.
    fn chunk_bytes(&self) -> u64 {
        0
    }
    /// Who sent a read, to a member or to the volume above it.
    fn sender(&self, _read: &Self::Request) -> Option<Process> {
        None
    }
    /// The calendar's clock.
    fn unix_s(&self) -> u64 {
        self.now_ms() / 1000
    }
    /// Tells the system.
    fn notify(&self, _notice: Notice) {}
}
