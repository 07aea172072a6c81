// SPDX-License-Identifier: GPL-2.0

//! The members' queues, as the engine sees them.

use super::platform::Kernel;
use crate::engine::gears::queue::{Queue, Queues, Ticket};
use crate::engine::gears::{layout::Place, slots::Slots};
use crate::sys::Bio;
use kernel::prelude::*;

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
