// SPDX-License-Identifier: GPL-2.0

//! The members' queues, as the engine sees them.

use super::member::Member;
use crate::engine::gears::layout::Place;
use crate::engine::gears::queue::{Queue, Queues, QUEUES};
use crate::sys::{Bio, BioQueue};
use kernel::{prelude::*, sync::Arc};

/// By slot.
pub(super) struct MemberQueues(pub(super) KVec<(Arc<Member>, [BioQueue; QUEUES])>);

impl MemberQueues {
    pub(super) fn new(members: &[Arc<Member>]) -> Result<Self> {
        let mut queues = KVec::new();
        for member in members {
            queues.push(
                (member.clone(), core::array::from_fn(|_| BioQueue::new())),
                GFP_KERNEL,
            )?;
        }
        Ok(Self(queues))
    }
}

impl Queues for MemberQueues {
    type Request = Bio;

    fn pop(&mut self, member: usize, queue: Queue) -> Option<Bio> {
        let (member, queues) = self.0.get_mut(member)?;
        let bios = queues.get_mut(queue as usize)?;
        bios.pop().or_else(|| {
            *bios = match queue {
                Queue::Incoming => member.io.incoming.take(),
                Queue::Retry => member.io.retry.take(),
                Queue::Staged | Queue::Waiting => return None,
            };
            bios.pop()
        })
    }

    fn push(&mut self, member: usize, queue: Queue, bio: Bio) {
        match self
            .0
            .get_mut(member)
            .and_then(|(_, queues)| queues.get_mut(queue as usize))
        {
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

    fn forward(&mut self, member: usize, bio: Bio, place: Place) {
        let to = self.0.get(place.disk).and_then(|(target, _)| target.bdev());
        match self.0.get(member).zip(to) {
            Some(((member, _), to)) => member.forward(bio, to, place.offset),
            None => bio.complete(Err(EIO)),
        }
    }
}
