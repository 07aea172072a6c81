// SPDX-License-Identifier: GPL-2.0

//! What the engine needs from the kernel, or from a simulator.

use super::address::DiskOffset;
use super::gate::Gate;
use super::index::SpanMap;
use super::layout::Place;
use super::ledger::Method;
use super::record::MAX_RECORD_BYTES;
use super::slots::{those, Slots};
use super::Error;
use core::{fmt, ops::DerefMut, sync::atomic::AtomicU64};

/// The size of the one buffer through which a set does all of its own I/O.
pub const BUFFER_BYTES: usize = 6 * MAX_RECORD_BYTES;

/// How a member's requests are routed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// Straight to its own disk, if its gate admits them.
    Direct,
    /// Through the engine.
    Held,
    /// Nowhere: every request fails.
    Failed,
}

/// What the system is told of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Notice {
    Shift { gear: usize },
    Failure { slot: usize },
}

/// A set's disks, by slot, and its surroundings. I/O blocks until it is done.
pub trait Platform {
    /// The journal's index.
    type Map: SpanMap;
    /// Memory fit for I/O.
    type Buffer: DerefMut<Target = [u8]>;

    /// The standard CRC32C.
    fn crc32c(bytes: &[u8]) -> u32;
    /// A disk's size; `None` if it is missing.
    fn size_bytes(&self, disk: usize) -> Option<u64>;
    /// Reads whole sectors.
    fn read(&self, disk: usize, offset: DiskOffset, into: &mut [u8]) -> Result<(), Error>;
    /// Writes whole sectors, perhaps only to the disk's cache.
    fn write(&self, disk: usize, offset: DiskOffset, from: &[u8]) -> Result<(), Error>;
    /// Makes completed writes durable.
    fn flush(&self, disk: usize) -> Result<(), Error>;
    /// Spins a disk down, if it can be.
    fn stop(&self, disk: usize);
    /// Begins a spin-up.
    fn start(&self, disk: usize);
    /// Whether a disk takes I/O.
    fn is_ready(&self, disk: usize) -> bool;
    /// The total time for which a disk has had I/O in flight.
    fn busy_ms(&self, disk: usize) -> u64;
    /// Reroutes a member. [`Route::Held`] returns once its direct and forwarded requests have
    /// completed or bounced.
    fn route(&self, member: usize, route: Route);
    /// The words of a member's stale map.
    fn stale_words(&self, member: usize) -> &[AtomicU64];
    /// A monotonic clock.
    fn now_ms(&self) -> u64;
    /// Waits.
    fn sleep_ms(&self, ms: u32);
    /// Tells the administrator.
    fn log(&self, message: fmt::Arguments<'_>);

    /// Does writes that do not overlap, in any order, and gives the slots on which one failed.
    fn write_all<'a>(&self, writes: impl Iterator<Item = (Place, &'a [u8])> + Clone) -> Slots {
        writes
            .filter(|(place, from)| self.write(place.disk, place.offset, from).is_err())
            .map(|(place, _)| place.disk)
            .collect::<Slots>()
    }
    /// Writes whole sectors, past the disk's cache.
    fn write_fua(&self, disk: usize, offset: DiskOffset, from: &[u8]) -> Result<(), Error> {
        self.write(disk, offset, from)
            .and_then(|()| self.flush(disk))
    }
    /// Flushes these slots, and gives those that failed.
    fn flush_all(&self, disks: Slots) -> Slots {
        those(disks, |disk| self.flush(disk).is_err())
    }
    /// The gate that a member's direct requests pass. Without one, a crash makes every replica stale.
    fn gate(&self, _member: usize) -> Option<&Gate> {
        None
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
    /// After an error: whether the disk says that it is stopped, and so needs only a start.
    fn is_stopped(&self, _disk: usize) -> bool {
        false
    }
    /// Whether a disk can lose writes that it has completed.
    fn has_write_cache(&self, _disk: usize) -> bool {
        true
    }
    /// Chooses how a disk is stopped.
    fn use_method(&self, _disk: usize, _method: Method) {}
    /// Lowers a disk's speed until its next request, if it can be.
    fn slow(&self, _disk: usize) {}
    /// The calendar's clock.
    fn unix_s(&self) -> u64 {
        self.now_ms() / 1000
    }
    /// Tells the system.
    fn notify(&self, _notice: Notice) {}
}
