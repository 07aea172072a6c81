// SPDX-License-Identifier: GPL-2.0

//! What can be changed on a live device.

use super::cblock::Algorithm;
use super::geometry::{Geometry, PAGE};
use super::tlsf::MAX_ARENA_BYTES;
use super::{Error, Result};
use crate::engine::common::codec::{Reader, Writer};
use crate::engine::common::size;

/// The least that either cache may be.
pub const MIN_CACHE_BYTES: u32 = 256 << 10;
const LEAST_DEFAULT_TABLE_BYTES: u64 = 32 << 20;
const TABLE_SHARE: u64 = 16;

/// A device's settings, which its root stores.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    /// For blocks written from now on.
    pub algorithm: Algorithm,
    /// The size of the cache of ublocks.
    pub ucache_bytes: u32,
    /// The size of the cache of cblocks.
    pub ccache_bytes: u32,
    /// The share of the ccache that may be dirty before a burst begins.
    pub dirty_percent: u32,
    /// How long a write that nobody flushes may stay in memory.
    pub dirty_age_s: u32,
    /// The size of the cache of the block table, if it has been set.
    pub table_cache_bytes: Option<u32>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            algorithm: Algorithm::default(),
            ucache_bytes: 4 << 20,
            ccache_bytes: 32 << 20,
            dirty_percent: 25,
            dirty_age_s: 30,
            table_cache_bytes: None,
        }
    }
}

/// As [`size::parse`], with an error that says what a size is.
pub fn parse_size(text: &str) -> Result<u64> {
    size::parse(text).ok_or(Error::Invalid(
        "a size is a whole number of bytes, or of K, M, G or T, such as 64M",
    ))
}

impl Settings {
    /// Applies `KEY=VALUE` words: all of them, or none.
    pub fn updated<'a>(mut self, words: impl Iterator<Item = &'a str>) -> Result<Self> {
        for word in words {
            let pair = word.split_once('=');
            let (key, value) = pair.ok_or(Error::Invalid("a setting is KEY=VALUE"))?;
            // What does not parse is out of range, and the message for that says what would do.
            let size = || parse_size(value).map(|bytes| bytes.try_into().unwrap_or(u32::MAX));
            let number = value.parse().unwrap_or(u32::MAX);
            match key {
                "algorithm" => self.algorithm = Algorithm::parse(value)?,
                "ucache_bytes" => self.ucache_bytes = size()?,
                "ccache_bytes" => self.ccache_bytes = size()?,
                "table_cache_bytes" => self.table_cache_bytes = Some(size()?),
                "dirty_percent" => self.dirty_percent = number,
                "dirty_age_s" => self.dirty_age_s = number,
                _ => {
                    return Err(Error::Invalid(
                        "the settings are algorithm, ucache_bytes, ccache_bytes, \
                         table_cache_bytes, dirty_percent and dirty_age_s",
                    ))
                }
            }
        }
        self.checked()
    }

    /// The size of the table's cache. A miss costs a seek, so by default it holds as much of the BAT
    /// as a share of the machine's spare memory does.
    pub fn table_bytes(&self, geometry: &Geometry, spare_bytes: u64) -> usize {
        let bat_bytes = u64::from(geometry.leaves()) * (PAGE + PAGE / 128) as u64;
        let default = bat_bytes.min(spare_bytes / TABLE_SHARE);
        let default = default.clamp(LEAST_DEFAULT_TABLE_BYTES, MAX_ARENA_BYTES as u64);
        self.table_cache_bytes.map_or(default, u64::from) as usize
    }

    /// Refuses values that are out of range.
    pub fn checked(self) -> Result<Self> {
        let caches = MIN_CACHE_BYTES..=MAX_ARENA_BYTES as u32;
        let table_bytes = self.table_cache_bytes.unwrap_or(MIN_CACHE_BYTES);
        let sizes = [self.ucache_bytes, self.ccache_bytes, table_bytes];
        let fault = if !sizes.iter().all(|bytes| caches.contains(bytes)) {
            "a cache holds from 256K to 1G"
        } else if !(1..=90).contains(&self.dirty_percent) {
            "dirty_percent is a whole number from 1 to 90"
        } else if self.dirty_age_s > 86_400 {
            "dirty_age_s is a whole number from 0 to 86400"
        } else {
            return Ok(self);
        };
        Err(Error::Invalid(fault))
    }

    pub(super) fn encode(&self, out: &mut Writer<'_>) {
        out.u32(self.algorithm as u32);
        out.u32(self.ucache_bytes);
        out.u32(self.ccache_bytes);
        out.u32(self.dirty_percent);
        out.u32(self.dirty_age_s);
        out.u32(self.table_cache_bytes.unwrap_or(0));
    }

    pub(super) fn decode(input: &mut Reader<'_>) -> Option<Self> {
        let settings = Self {
            algorithm: Algorithm::from_code(input.u32().into())?,
            ucache_bytes: input.u32(),
            ccache_bytes: input.u32(),
            dirty_percent: input.u32(),
            dirty_age_s: input.u32(),
            table_cache_bytes: Some(input.u32()).filter(|&bytes| bytes != 0),
        };
        settings.checked().ok()
    }
}
