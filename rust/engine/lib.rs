// SPDX-License-Identifier: GPL-2.0

//! The logic of `paraid.ko`, built for the host.

#![no_std]

extern crate alloc;

#[path = "mod.rs"]
mod engine;
mod heap;
mod lock;

pub use engine::{common, compr, gears, gears::*, protocol};

impl index::SpanMap for alloc::collections::BTreeMap<u64, index::Span> {
    fn insert(&mut self, key: u64, span: index::Span) -> Result<(), Error> {
        self.insert(key, span);
        Ok(())
    }

    fn remove(&mut self, key: u64) {
        self.remove(&key);
    }

    fn first_from(&mut self, key: u64) -> Option<(u64, index::Span)> {
        self.range(key..).next().map(|(key, span)| (*key, *span))
    }
}
