// SPDX-License-Identifier: GPL-2.0

//! The I/O buffer of an engine that runs in this process.

use paraid_engine::common::io::{Progress, Transfer};
use paraid_engine::layout::BLOCK;
use std::ops::{Deref, DerefMut, Range};

/// Its I/O is done by the time that it has started.
pub struct Buffer {
    bytes: Vec<u8>,
    /// The part of `bytes` that is aligned for direct I/O.
    aligned: Range<usize>,
    pub(crate) progress: Progress,
}

impl Buffer {
    pub(crate) fn new(len: usize) -> Self {
        let bytes = vec![0; len + BLOCK];
        let start = bytes.as_ptr().align_offset(BLOCK);
        Self {
            bytes,
            aligned: start..start + len,
            progress: Progress::default(),
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.aligned.clone()]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.aligned.clone()]
    }
}

impl Transfer for Buffer {
    fn progress(&mut self) -> Progress {
        self.progress
    }
}
