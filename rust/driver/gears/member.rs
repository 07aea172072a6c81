// SPDX-License-Identifier: GPL-2.0

//! One member of a set. Its requests go straight to its disk, or to the worker.

use super::{drive::Drive, news::News};
use crate::engine::gears::address::{DiskOffset, MemberOffset};
use crate::engine::gears::gate::Gate;
use crate::engine::gears::layout::Geometry;
use crate::engine::gears::queue::{Op, Request, Ticket};
use crate::sys::{self, Bdev, Bio, BioInbox, Outbox, Remapper};
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use kernel::prelude::*;
use kernel::sync::{new_spinlock, Arc, SpinLock};

/// What a completion uses in interrupt context. It is not in [`Member`], whose drop may sleep.
pub(super) struct MemberIo {
    pub(super) gate: Gate,
    pub(super) incoming: BioInbox,
    pub(super) retry: BioInbox,
    /// The volume's changes when the set gains or loses a device.
    pub(super) slot: AtomicUsize,
    news: Arc<News>,
}

impl MemberIo {
    fn new(gate: Gate, slot: usize, news: Arc<News>) -> Result<Arc<Self>> {
        let io = Self {
            gate,
            incoming: BioInbox::default(),
            retry: BioInbox::default(),
            slot: AtomicUsize::new(slot),
            news,
        };
        Ok(Arc::new(io, GFP_KERNEL)?)
    }

    /// Gives back a request that is to go straight to the disk, and sees to any other.
    #[inline]
    pub(super) fn admit(&self, bio: Bio) -> Option<(Bio, Ticket)> {
        if matches!(bio.op(), sys::Op::Other) {
            bio.complete(Err(ENOTSUPP));
            return None;
        }
        if let Some(ticket) = self.gate.admit(&bio) {
            return Some((bio, ticket));
        }
        if matches!(bio.op(), sys::Op::Read) {
            self.news.senders.note(&bio);
        }
        self.incoming.push(bio);
        self.news.arrived(self.slot.load(SeqCst));
        None
    }
}

impl sys::EndIo for MemberIo {
    type Tag = Ticket;

    fn completed(&self, bio: Bio, ticket: Ticket, ok: bool) {
        self.gate.completed(&bio, ok);
        if ok {
            self.gate.release(ticket);
            return bio.end(Ok(()));
        }
        self.retry.push(bio);
        self.gate.release(ticket);
        self.news.failed(self.slot.load(SeqCst));
    }
}

#[pin_data]
pub(super) struct Member {
    /// Where direct requests go. It changes only while the gate is closed, and is `None` if the disk was
    /// missing at assembly.
    #[pin]
    bdev: SpinLock<Option<Arc<Bdev>>>,
    pub(super) io: Arc<MemberIo>,
    remapper: Remapper<MemberIo>,
}

impl Member {
    pub(super) fn new(
        drive: Option<&Drive>,
        geometry: &Geometry,
        slot: usize,
        news: Arc<News>,
    ) -> Result<Arc<Self>> {
        let io = MemberIo::new(Gate::new(geometry).or(Err(ENOMEM))?, slot, news)?;
        Self::with(drive, io, Remapper::new()?)
    }

    /// The volume as the engine sees it. It has no direct requests of its own, and no slot yet.
    pub(super) fn for_volume(news: Arc<News>, reserve: u32) -> Result<Arc<Self>> {
        let io = MemberIo::new(Gate::for_volume().or(Err(ENOMEM))?, 0, news)?;
        Self::with(None, io, Remapper::with_reserve(reserve)?)
    }

    fn with(
        drive: Option<&Drive>,
        io: Arc<MemberIo>,
        remapper: Remapper<MemberIo>,
    ) -> Result<Arc<Self>> {
        let bdev = drive.map(|drive| drive.bdev().clone());
        Arc::pin_init(
            pin_init!(Self { bdev <- new_spinlock!(bdev), io, remapper }),
            GFP_KERNEL,
        )
    }

    /// The caller must still hold the old disk.
    pub(super) fn set_drive(&self, drive: &Drive) {
        *self.bdev.lock() = Some(drive.bdev().clone());
    }

    pub(super) fn forward(
        &self,
        bio: Bio,
        ticket: Ticket,
        to: (&Bdev, Option<&Outbox>),
        offset: DiskOffset,
    ) {
        self.remapper
            .remap(bio, ticket, to, offset.0, self.io.clone());
    }
}

impl sys::Target for Member {
    fn submit(this: &Arc<Self>, bio: Bio) {
        let Some((bio, ticket)) = this.io.admit(bio) else {
            return;
        };
        let offset = DiskOffset::native(bio.range().0);
        match this.below() {
            Some(bdev) => this.forward(bio, ticket, (&bdev, None), offset),
            None => sys::EndIo::completed(&*this.io, bio, ticket, false),
        }
    }

    fn below(&self) -> Option<Arc<Bdev>> {
        self.bdev.lock().clone()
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

    fn range(&self) -> (MemberOffset, u64) {
        // A flush's sector means nothing.
        let offset = if self.len() == 0 { 0 } else { self.offset() };
        (MemberOffset(offset), self.len())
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
