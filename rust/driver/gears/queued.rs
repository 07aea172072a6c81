// SPDX-License-Identifier: GPL-2.0

//! The requests that the engine has taken from a member.

use super::member::Member;
use crate::engine::gears::queue::{Queue, QUEUES};
use crate::sys::BioQueue;
use kernel::sync::Arc;

pub(super) struct Queued {
    pub(super) member: Arc<Member>,
    pub(super) queues: [BioQueue; QUEUES],
}

impl Queued {
    pub(super) fn new(member: Arc<Member>) -> Self {
        let queues = core::array::from_fn(|_| BioQueue::new());
        Self { member, queues }
    }

    /// The queue, with what has come for it if it was empty.
    pub(super) fn filled(&mut self, queue: Queue) -> Option<&mut BioQueue> {
        let bios = self.queues.get_mut(queue as usize)?;
        match queue {
            Queue::Incoming if bios.is_empty() => *bios = self.member.io.incoming.take(),
            Queue::Retry if bios.is_empty() => *bios = self.member.io.retry.take(),
            _ => {}
        }
        Some(bios)
    }
}
