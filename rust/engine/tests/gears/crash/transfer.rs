// SPDX-License-Identifier: GPL-2.0

//! The engine's buffers, whose commands stay in flight as md's requests do.

use paraid_engine::common::io::{self, Progress};
use paraid_engine::slots::Slots;
use std::cell::RefCell;
use std::ops::{Deref, DerefMut};
use std::rc::Rc;

/// What a buffer shares with its commands. They read and write its bytes when their disks act.
#[derive(Default)]
pub struct InFlight {
    pub bytes: Vec<u8>,
    /// The disk of each command that has not ended.
    pub pending: Vec<usize>,
    pub failed: Slots,
}

pub struct Transfer {
    /// Empty while it is in flight.
    bytes: Vec<u8>,
    shared: Option<Rc<RefCell<InFlight>>>,
    failed: Slots,
}

impl Transfer {
    pub fn new(len: usize) -> Self {
        Self {
            bytes: vec![0; len],
            shared: None,
            failed: Slots::NONE,
        }
    }

    pub fn start(&mut self) -> Rc<RefCell<InFlight>> {
        assert!(self.shared.is_none(), "a buffer was started twice");
        let shared = InFlight {
            bytes: std::mem::take(&mut self.bytes),
            ..InFlight::default()
        };
        self.shared.insert(Rc::new(shared.into())).clone()
    }
}

impl io::Transfer for Transfer {
    fn progress(&mut self) -> Progress {
        let mut pending = Slots::NONE;
        if let Some(shared) = self.shared.clone() {
            let shared = &mut *shared.borrow_mut();
            (pending, self.failed) = (shared.pending.iter().copied().collect(), shared.failed);
            if pending == Slots::NONE {
                (self.bytes, self.shared) = (std::mem::take(&mut shared.bytes), None);
            }
        }
        Progress {
            pending,
            failed: self.failed,
        }
    }
}

impl Deref for Transfer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl DerefMut for Transfer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes
    }
}
