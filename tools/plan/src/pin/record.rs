// SPDX-License-Identifier: GPL-2.0

//! Remembers which path each pin is for. The set stores only extents, and does not count them.

use super::EXTENT_BYTES;
use crate::stack::{coalesce, Span};
use crate::{set::Set, sys};
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::{ffi::OsString, path::Path, path::PathBuf};

const FOLDER: &str = "/var/lib/paraid/pins";

/// Slots, and numbers of extents in them.
pub type Extents = BTreeSet<(usize, u64)>;

#[derive(Clone, Serialize, Deserialize)]
pub struct Pin {
    /// Not a `PathBuf`, which JSON could hold only if it were UTF-8.
    pub path: OsString,
    pub with_metadata: bool,
    pub files: u64,
    pub bytes: u64,
    pub extents: Extents,
}

/// The pins of one set. No other pdadm can change them while this exists.
pub struct Record {
    pub set: Set,
    pub pins: Vec<Pin>,
    file: PathBuf,
    member_bytes: u64,
    _lock: File,
}

fn union(pins: &[Pin]) -> Extents {
    pins.iter().flat_map(|pin| &pin.extents).copied().collect()
}

impl Record {
    /// A record with no pins, whatever is stored.
    pub fn blank(name: &str) -> Result<Self> {
        let set = Set::open(name)?;
        let status = set.status()?;
        fs::create_dir_all(FOLDER).with_context(|| format!("cannot make {FOLDER}"))?;
        let lock = File::open(FOLDER)?;
        sys::lock(&lock)?;
        Ok(Self {
            set,
            pins: Vec::new(),
            file: Path::new(FOLDER).join(format!("{}.json", status.text("uuid"))),
            member_bytes: status.number("member_bytes")?,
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

    /// One span for each extent.
    pub fn spans<'a>(&self, extents: impl IntoIterator<Item = &'a (usize, u64)>) -> Vec<Span> {
        let span = |&(slot, number): &(usize, u64)| {
            let offset = number.checked_mul(EXTENT_BYTES)?;
            let len = EXTENT_BYTES.min(self.member_bytes.checked_sub(offset)?);
            (len > 0).then_some(Span { slot, offset, len })
        };
        extents.into_iter().filter_map(span).collect()
    }

    /// Takes the set from one choice of extents to another, making room first.
    fn switch(&self, from: &Extents, to: &Extents) -> Result<()> {
        let send = |verb, mut spans| {
            coalesce(&mut spans);
            self.set.call_on(verb, &spans).map(drop)
        };
        send("unpin", self.spans(from.difference(to)))?;
        // Even those that should be pinned already, in case the set has been regeared.
        send("pin", self.spans(to))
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
        self.set.call("unpin", &["all"])?;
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
