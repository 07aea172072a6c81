// SPDX-License-Identifier: GPL-2.0

//! The replies to `compr open`, `compr list` and `compr status`.

use super::super::super::compr::device::{Counters, Usage};
use super::super::super::compr::{cblock::Algorithm, settings::Settings, store, superblock::Name};
use super::super::field::{Device, Field, Uuid, Word};
use super::super::record::{record, BadKey, Entry, Record, Visitor};
use core::fmt::{self, Formatter};

/// An open device's name in the kernel, which is the reply to `open`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Node(pub usize);

impl Field for Node {
    fn parse(word: &str) -> Option<Self> {
        word.strip_prefix("compr")?.parse().ok().map(Self)
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "compr{}", self.0)
    }
}

/// A line of the reply to `list`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Listed(pub Name, pub Node);

impl Listed {
    /// Reads one line.
    pub fn parse(line: &str) -> Option<Self> {
        let (name, node) = line.split_once(' ')?;
        Some(Self(Name::new(name).ok()?, Node::parse(node)?))
    }
}

impl fmt::Display for Listed {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.0.as_str(), Word(&self.1))
    }
}

record! {
    /// The reply to `status`, on one line. Documentation/compr.md explains each key.
    pub struct Status {
        pub disk: Device,
        pub uuid: Uuid,
        pub settings: Settings,
        pub usage: Usage,
        pub counters: Counters,
        pub store: store::Counters,
        pub disk_read_bytes: u64,
        pub disk_written_bytes: u64,
    }
}

record!(Settings {
    algorithm,
    ucache_bytes,
    ccache_bytes,
    dirty_percent,
    dirty_age_s,
    table_cache_bytes,
});

record!(Usage {
    read_only,
    overcommitted,
    ublock_bytes,
    logical_bytes,
    capacity_bytes,
    data_bytes,
    used_bytes,
    dirty_bytes,
    ccache_used_bytes,
});

record!(Counters {
    read_bytes,
    written_bytes,
    ucache_hits,
    ucache_misses,
    ccache_hits,
    ccache_misses,
    zero_blocks,
    raw_blocks,
    compressed_blocks,
    read_errors,
});

record!(store::Counters {
    checkpoints,
    cleaned_segments,
    moved_bytes,
});

impl Field for Algorithm {
    fn parse(word: &str) -> Option<Self> {
        Self::parse(word).ok()
    }

    fn write(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
