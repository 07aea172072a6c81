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
        let io = MemberIo {
            gate: Gate::new(geometry).or(Err(ENOMEM))?,
            incoming: BioInbox::default(),
            retry: BioInbox::default(),
            slot,
            news,
        };
        let member = Self {
            drive,
            io: Arc::new(io, GFP_KERNEL)?,
            remapper: Remapper::new()?,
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
        if matches!(bio.op(), sys::Op::Other) {
            return bio.complete(Err(ENOTSUPP));
        }
        let (io, offset) = (&this.io, DiskOffset(NATIVE_OFFSET + bio.range().0));
        if let Some((bdev, ticket)) = this
            .bdev()
            .and_then(|bdev| Some((bdev, io.gate.admit(&bio)?)))
        {
            return this.forward(bio, ticket, (bdev, None), offset);
        }
        io.incoming.push(bio);
        io.news.arrived(io.slot);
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
