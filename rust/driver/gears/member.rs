// SPDX-License-Identifier: GPL-2.0

//! One member of a set. Its requests go straight to its disk, or to the worker.

use super::{drive::Drive, news::News};
use crate::engine::gears::address::DiskOffset;
use crate::engine::gears::gate::{Gate, Ticket};
use crate::engine::gears::layout::{Geometry, NATIVE_OFFSET};
use crate::engine::gears::queue::{Op, Request};
use crate::sys::{self, Bdev, Bio, BioInbox, Outbox, Remapper};
use kernel::{prelude::*, sync::Arc};

/// What a completion uses in interrupt context. It is not in [`Member`], whose drop may sleep.
pub(super) struct MemberIo {
    pub(super) gate: Gate,
    pub(super) incoming: BioInbox,
    pub(super) retry: BioInbox,
    slot: usize,
    news: Arc<News>,
}

impl MemberIo {
    fn new(gate: Gate, slot: usize, news: Arc<News>) -> Result<Arc<Self>> {
        let io = Self {
            gate,
            incoming: BioInbox::default(),
            retry: BioInbox::default(),
            slot,
            news,
        };
        Ok(Arc::new(io, GFP_KERNEL)?)
    }

    /// Gives back a request that is to go straight to the disk, and sees to any other.
    #[inline]
    pub(super) fn admit(&self, bio: Bio, has_disk: bool) -> Option<(Bio, Ticket)> {
        if matches!(bio.op(), sys::Op::Other) {
            bio.complete(Err(ENOTSUPP));
            return None;
        }
        if let Some(ticket) = has_disk.then(|| self.gate.admit(&bio)).flatten() {
            return Some((bio, ticket));
        }
        if matches!(bio.op(), sys::Op::Read) {
            self.news.senders.note(&bio);
        }
        self.incoming.push(bio);
        self.news.arrived(self.slot);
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
        self.news.failed(self.slot);
    }
}

pub(super) struct Member {
    /// `None` if the disk was missing at assembly.
    pub(super) drive: Option<Arc<Drive>>,
    pub(super) io: Arc<MemberIo>,
    remapper: Remapper<MemberIo>,
}

impl Member {
    pub(super) fn new(
        drive: Option<Arc<Drive>>,
        geometry: &Geometry,
        slot: usize,
        news: Arc<News>,
    ) -> Result<Arc<Self>> {
        let member = Self {
            drive,
            io: MemberIo::new(Gate::new(geometry).or(Err(ENOMEM))?, slot, news)?,
            remapper: Remapper::new()?,
        };
        Ok(Arc::new(member, GFP_KERNEL)?)
    }

    /// The volume as the engine sees it: a member whose disk is the array.
    pub(super) fn for_volume(
        array: Arc<Drive>,
        slot: usize,
        news: Arc<News>,
        reserve: u32,
    ) -> Result<Arc<Self>> {
        let member = Self {
            drive: Some(array),
            io: MemberIo::new(Gate::for_volume().or(Err(ENOMEM))?, slot, news)?,
            remapper: Remapper::with_reserve(reserve)?,
        };
        Ok(Arc::new(member, GFP_KERNEL)?)
    }

    pub(super) fn bdev(&self) -> Option<&Bdev> {
        self.drive.as_ref().map(|drive| &**drive.bdev())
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
        let bdev = this.bdev();
        if let Some(((bio, ticket), bdev)) = this.io.admit(bio, bdev.is_some()).zip(bdev) {
            let offset = DiskOffset(NATIVE_OFFSET + bio.range().0);
            this.forward(bio, ticket, (bdev, None), offset);
        }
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
