// SPDX-License-Identifier: GPL-2.0

//! Remembers which path each pin is for. The set stores only extents, and does not count them.

use crate::md::{coalesce, Span};
use crate::{set::Set, system::runtime};
use anyhow::{bail, Context, Result};
use nix::fcntl::Flock;
use paraid_engine::protocol::gears::request::Order;
use serde::{Deserialize, Serialize};
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

const FOLDER: &str = "/var/lib/paraid/pins";

#[derive(Clone, Serialize, Deserialize)]
pub struct Pin {
    /// Not a `PathBuf`, which JSON could hold only if it were UTF-8.
    pub path: OsString,
    pub with_metadata: bool,
    pub files: u64,
    pub bytes: u64,
    /// Whole extents, sorted and joined.
    pub spans: Vec<Span>,
}

/// The pins of one set. No other pdadm can change them while this exists.
pub struct Record {
    pub set: Set,
    pub pins: Vec<Pin>,
    file: PathBuf,
    _lock: Flock<File>,
}

fn union(pins: &[Pin]) -> Vec<Span> {
    let mut spans = pins.iter().flat_map(|pin| &pin.spans).copied().collect();
    coalesce(&mut spans);
    spans
}

/// What is left of `spans` without `others`. Both are sorted and joined.
fn difference(spans: &[Span], others: &[Span]) -> Vec<Span> {
    let mut left = Vec::new();
    for &Span {
        slot,
        mut offset,
        len,
    } in spans
    {
        let end = offset + len;
        let first = others
            .partition_point(|other| (other.slot, other.offset + other.len) <= (slot, offset));
        let overlapping = others[first..]
            .iter()
            .take_while(|other| (other.slot, other.offset) < (slot, end));
        for (from, to) in overlapping
            .map(|other| (other.offset, other.offset + other.len))
            .chain([(end, end)])
        {
            if offset < from {
                left.push(Span {
                    slot,
                    offset,
                    len: from - offset,
                });
            }
            offset = to;
        }
    }
    left
}

impl Record {
    /// A record with no pins, whatever is stored.
    pub fn blank(name: &str) -> Result<Self> {
        let set = Set::open(name)?;
        let status = set.status()?;
        fs::create_dir_all(FOLDER).with_context(|| format!("cannot make {FOLDER}"))?;
        let lock = runtime::lock(File::open(FOLDER)?)?;
        Ok(Self {
            set,
            pins: Vec::new(),
            file: Path::new(FOLDER).join(format!("{}.json", status.uuid)),
            _lock: lock,
        })
    }

    pub fn open(name: &str) -> Result<Self> {
        let mut record = Self::blank(name)?;
        let file = &record.file;
        record.pins = match fs::read(file) {
            Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
            bytes => serde_json::from_slice(&bytes?).with_context(|| {
                format!("{file:?} is damaged: `pdadm pin --clear {name}`, and pin again")
            })?,
        };
        Ok(record)
    }

    /// Lets go of the lock.
    pub fn into_set(self) -> Set {
        self.set
    }

    /// Takes the set from one choice of extents to another, making room first.
    fn switch(&self, from: &[Span], to: &[Span]) -> Result<()> {
        self.set.unpin(&difference(from, to))?;
        // Pin all of them, and not only the new ones, in case the set has been regeared.
        let Err(error) = self.set.pin(to) else {
            return Ok(());
        };
        let status = self.set.status()?;
        let sleepers = status.sleepers();
        let stored = to.iter().filter(|span| sleepers.contains(span.slot));
        bail!(
            "{error:#} (with parity and metadata, all the pins need {} KiB of {} KiB)",
            stored.map(|span| span.len).sum::<u64>() >> 10,
            status.hot_bytes >> 10
        )
    }

    /// Makes `pins` the set's pins. If they do not fit, the old ones stay.
    pub fn replace(&mut self, pins: Vec<Pin>) -> Result<()> {
        let (old, new) = (union(&self.pins), union(&pins));
        if let Err(error) = self.switch(&old, &new).and_then(|()| self.store(&pins)) {
            let restored = self.switch(&new, &old);
            restored.with_context(|| format!("{error:#}; nor can the earlier pins be restored"))?;
            return Err(error.context("the pins are as they were"));
        }
        self.pins = pins;
        Ok(())
    }

    /// Undoes every pin, recorded or not.
    pub fn clear(self) -> Result<()> {
        self.set.call(Order::UnpinAll)?;
        self.store(&[])
    }

    fn store(&self, pins: &[Pin]) -> Result<()> {
        let draft = self.file.with_extension("new");
        let write = || {
            let mut file = File::create(&draft)?;
            file.write_all(&serde_json::to_vec(pins)?)?;
            file.sync_all()?;
            fs::rename(&draft, &self.file)
        };
        write().with_context(|| format!("cannot write {:?}", self.file))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn undoing_a_pin_spares_what_others_share() {
        let spans = |all: &[(usize, u64, u64)]| -> Vec<_> {
            all.iter()
                .map(|&(slot, offset, len)| Span { slot, offset, len })
                .collect()
        };
        let undone = spans(&[(0, 2, 10), (1, 0, 4), (2, 0, 4)]);
        let kept = spans(&[(0, 0, 3), (0, 5, 1), (0, 11, 9), (1, 0, 4), (2, 4, 1)]);
        assert_eq!(
            difference(&undone, &kept),
            spans(&[(0, 3, 2), (0, 6, 5), (2, 0, 4)])
        );
    }
}
