// SPDX-License-Identifier: GPL-2.0

//! The members' queues, as the engine sees them.

use super::{member::Member, platform::Kernel};
use crate::engine::gears::queue::{Queue, Queues, QUEUES};
use crate::engine::gears::{gate::Ticket, layout::Place, slots::Slots};
use crate::sys::{Bio, BioQueue};
use kernel::{prelude::*, sync::Arc};

/// A member, and the requests that the engine has taken from it.
pub(super) struct Queued {
    pub(super) member: Arc<Member>,
    queues: [BioQueue; QUEUES],
}

impl Queued {
    pub(super) fn new(member: Arc<Member>) -> Self {
        let queues = core::array::from_fn(|_| BioQueue::new());
        Self { member, queues }
    }

    /// The queue, with what has come for it if it was empty.
    fn filled(&mut self, queue: Queue) -> Option<&mut BioQueue> {
        let bios = self.queues.get_mut(queue as usize)?;
        match queue {
            Queue::Incoming if bios.is_empty() => *bios = self.member.io.incoming.take(),
            Queue::Retry if bios.is_empty() => *bios = self.member.io.retry.take(),
            _ => {}
        }
        Some(bios)
    }
}

impl Queues for Kernel {
    type Request = Bio;

    fn pop(&mut self, member: usize, queue: Queue) -> Option<Bio> {
        self.queued(member)?.filled(queue)?.pop()
    }

    fn take_arrivals(&mut self) -> Slots {
        self.news.take_arrivals()
    }

    fn take_failures(&mut self) -> Slots {
        self.news.take_failures()
    }

    fn push(&mut self, member: usize, queue: Queue, bio: Bio) {
        let queued = self.queued(member);
        match queued.and_then(|queued| queued.queues.get_mut(queue as usize)) {
            Some(bios) => bios.push(bio),
            None => bio.complete(Err(EIO)),
        }
    }

    fn split(&mut self, _: usize, bio: &mut Bio, len: u64) -> Option<Bio> {
        bio.split(len)
    }

    fn complete(&mut self, _: usize, bio: Bio, ok: bool) {
        bio.complete(if ok { Ok(()) } else { Err(EIO) });
    }

    fn forward(&mut self, member: usize, bio: Bio, place: Place, ticket: Ticket) {
        match (self.member(member), self.drive(place.disk)) {
            (Some(member), Some(to)) => member.forward(
                bio,
                ticket,
                (to.bdev(), Some(&to.spindle.outbox)),
                place.offset,
            ),
            (member, _) => {
                if let Some(member) = member {
                    member.io.gate.release(ticket);
                }
                bio.complete(Err(EIO));
            }
        }
    }
}
