// SPDX-License-Identifier: GPL-2.0

//! A device's disk and its surroundings, as the engine sees them.

use super::memory::Memory;
use crate::engine::compr::{platform, superblock::Name, Error, Result};
use crate::sys::{self, Backing, Codecs, Crew, Transfer};
use core::fmt;
use kernel::{pr_warn, sync::Arc};

pub(super) struct Platform {
    name: Name,
    backing: Arc<Backing>,
    crew: Crew<Codecs>,
}

impl Platform {
    pub(super) fn new(name: Name, backing: Arc<Backing>) -> Result<Self> {
        let crew = Crew::new(sys::online_cpus(), Codecs::new).or(Err(Error::NoMemory))?;
        Ok(Self {
            name,
            backing,
            crew,
        })
    }
}

impl platform::Platform for Platform {
    type Memory = Memory;
    type Transfer = Transfer;
    type Codecs = Codecs;

    const TURNS_AFTER_TRANSFERS: bool = true;

    fn batched(start: impl FnOnce()) {
        crate::sys::plugged(start);
    }

    fn crc32c(bytes: &[u8]) -> u32 {
        crate::sys::crc32c(bytes)
    }

    fn size_bytes(&self) -> u64 {
        self.backing.bdev.size_bytes()
    }

    fn transfer(&self, len: usize) -> Result<Transfer> {
        Transfer::new(self.backing.clone(), len).or(Err(Error::NoMemory))
    }

    fn flush(&self) -> Result {
        self.backing.flush().or(Err(Error::Io))
    }

    fn each<T: Send>(&mut self, items: &mut [T], work: impl Fn(&mut T, &mut Codecs) + Sync) {
        self.crew.each(items, work);
    }

    fn random(&self) -> u64 {
        sys::random()
    }

    fn now_ms(&self) -> u64 {
        crate::sys::now_ms()
    }

    fn log(&self, message: fmt::Arguments<'_>) {
        pr_warn!("compr {}: {}\n", self.name.as_str(), message);
    }
}
