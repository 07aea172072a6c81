// SPDX-License-Identifier: GPL-2.0

//! Who waits for an I/O that is in flight.

use crate::md::Bio;
use paraid_engine::common::io::Progress;
use paraid_engine::{layout::MAX_DISKS, queue::Ticket, slots::Slots};
use std::{cell::RefCell, rc::Rc};

/// How many commands of one of the engine's buffers each disk has yet to end.
pub struct Pending {
    counts: [u32; MAX_DISKS],
    disks: Slots,
}

impl Default for Pending {
    fn default() -> Self {
        Self {
            counts: [0; MAX_DISKS],
            disks: Slots::NONE,
        }
    }
}

impl Pending {
    pub fn progress(&self) -> Progress {
        Progress {
            pending: self.disks,
            failed: Slots::NONE,
        }
    }

    /// Tells whether that was the disk's first or last.
    pub fn count(&mut self, disk: usize, change: i32) -> bool {
        self.counts[disk] = self.counts[disk].wrapping_add_signed(change);
        let before = self.disks;
        self.disks.set(disk, self.counts[disk] > 0);
        before != self.disks
    }
}

/// Whose I/O a disk is doing.
pub enum Owner {
    /// md's, or one to the volume.
    Request(Bio, Ticket),
    Engine(Rc<RefCell<Pending>>),
}
