// SPDX-License-Identifier: GPL-2.0

//! One slot of a set. Its member's requests go straight to its disk, or to the worker.

use super::drive::Drive;
use crate::engine::gears::address::DiskOffset;
use crate::engine::gears::gate::Gate;
use crate::engine::gears::layout::{Geometry, NATIVE_OFFSET};
use crate::engine::gears::platform::Route;
use crate::engine::gears::queue::{Op, Request};
use crate::sys::{self, Bdev, Bio, BioInbox, Event, Remapper};
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use kernel::{prelude::*, sync::Arc};

/// What a completion uses in interrupt context. It is not in [`Member`], whose drop may sleep.
pub(super) struct MemberIo {
    pub(super) gate: Gate,
    pub(super) incoming: BioInbox,
    pub(super) retry: BioInbox,
    in_flight: AtomicUsize,
    event: Arc<Event>,
}

impl sys::EndIo for MemberIo {
    fn completed(&self, bio: Bio, ok: bool) {
        self.gate
            .completed(Request::op(&bio), bio.offset(), bio.len());
        if !ok {
            // Queue it before `in_flight` falls, so that a shift that waits for zero finds it.
            self.retry.push(bio);
            self.in_flight.fetch_sub(1, SeqCst);
            return self.event.signal();
        }
        self.gate.cache.completed(&bio);
        self.in_flight.fetch_sub(1, SeqCst);
        bio.end(Ok(()));
    }
}

pub(super) struct Member {
    /// `None` if the disk was missing at assembly.
    pub(super) drive: Option<Arc<Drive>>,
    pub(super) io: Arc<MemberIo>,
    direct: AtomicBool,
    remapper: Remapper<MemberIo>,
}

impl Member {
    pub(super) fn new(
        drive: Option<Arc<Drive>>,
        geometry: &Geometry,
        event: Arc<Event>,
    ) -> Result<Arc<Self>> {
        let io = MemberIo {
            gate: Gate::new(geometry).or(Err(ENOMEM))?,
            incoming: BioInbox::default(),
            retry: BioInbox::default(),
            in_flight: AtomicUsize::new(0),
            event,
        };
        let member = Self {
            drive,
            io: Arc::new(io, GFP_KERNEL)?,
            direct: AtomicBool::new(false),
            remapper: Remapper::new()?,
        };
        Ok(Arc::new(member, GFP_KERNEL)?)
    }

    pub(super) fn bdev(&self) -> Option<&Bdev> {
        self.drive.as_ref().map(|drive| drive.bdev())
    }

    pub(super) fn set_route(&self, route: Route) {
        self.direct.store(route == Route::Direct, SeqCst);
        while route == Route::Held && self.io.in_flight.load(SeqCst) != 0 {
            sys::sleep_ms(1);
        }
    }

    pub(super) fn forward(&self, bio: Bio, to: &Bdev, offset: DiskOffset) {
        self.io.in_flight.fetch_add(1, SeqCst);
        self.send(bio, to, offset);
    }

    /// The bio must be counted as in flight.
    fn send(&self, bio: Bio, to: &Bdev, offset: DiskOffset) {
        self.io.gate.cache.sent(&bio);
        self.remapper.remap(bio, to, offset.0, self.io.clone());
    }
}

impl sys::Target for Member {
    fn submit(this: &Arc<Self>, bio: Bio) {
        if matches!(bio.op(), sys::Op::Other) {
            return bio.complete(Err(ENOTSUPP));
        }
        let (io, (offset, len)) = (&this.io, bio.range());
        // Count it before the checks: then `set_route` waits for it, or it sees the new route.
        io.in_flight.fetch_add(1, SeqCst);
        let direct = this.direct.load(SeqCst) && io.gate.admits(Request::op(&bio), offset, len);
        if let Some(bdev) = this.bdev().filter(|_| direct) {
            return this.send(bio, bdev, DiskOffset(NATIVE_OFFSET + offset));
        }
        io.in_flight.fetch_sub(1, SeqCst);
        io.incoming.push(bio);
        io.event.signal();
    }

    fn below(&self) -> Option<&Bdev> {
        self.bdev()
    }
}

impl Request for Bio {
    fn op(&self) -> Op {
        match Bio::op(self) {
            sys::Op::Read => Op::Read,
            sys::Op::Write => Op::Write,
            sys::Op::WriteZeroes => Op::WriteZeroes,
            // `submit` lets no other kind through.
            sys::Op::Discard | sys::Op::Other => Op::Discard,
        }
    }

    fn range(&self) -> (u64, u64) {
        // A flush's sector means nothing.
        (if self.len() == 0 { 0 } else { self.offset() }, self.len())
    }

    fn is_durable(&self) -> bool {
        Bio::is_durable(self)
    }

    fn has_preflush(&self) -> bool {
        Bio::has_preflush(self)
    }

    fn has_fua(&self) -> bool {
        Bio::has_fua(self)
    }

    fn copy_out(&self, skip: usize, into: &mut [u8]) {
        Bio::copy_out(self, skip, into);
    }

    fn copy_in(&mut self, skip: usize, from: &[u8]) {
        Bio::copy_in(self, skip, from);
    }
}
