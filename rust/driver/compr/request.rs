// SPDX-License-Identifier: GPL-2.0

//! A bio, as the engine sees it.

use crate::engine::compr::{device, Error, Result};
use crate::sys::{Bio, BioQueue, Op};
use kernel::error::code::{EIO, ENOSPC};

impl device::Queue<Bio> for BioQueue {
    fn empty() -> Self {
        Self::new()
    }

    fn push(&mut self, bio: Bio) {
        self.push(bio);
    }

    fn pop(&mut self) -> Option<Bio> {
        self.pop()
    }
}

impl device::Request for Bio {
    type Queue = BioQueue;

    fn op(&self) -> device::Op {
        match self.op() {
            Op::Write => device::Op::Write,
            Op::WriteZeroes => device::Op::Zero,
            Op::Discard => device::Op::Discard,
            // Others never reach the engine.
            Op::Read | Op::Other => device::Op::Read,
        }
    }

    fn offset(&self) -> u64 {
        self.offset()
    }

    fn bytes(&self) -> u64 {
        self.len()
    }

    fn is_durable(&self) -> bool {
        self.is_durable()
    }

    fn copy_out(&self, skip: usize, into: &mut [u8]) {
        self.copy_out(skip, into);
    }

    fn copy_in(&mut self, skip: usize, from: &[u8]) {
        self.copy_in(skip, from);
    }

    fn complete(self, outcome: Result) {
        self.complete(outcome.map_err(|error| match error {
            Error::NoSpace => ENOSPC,
            _ => EIO,
        }));
    }
}
