// SPDX-License-Identifier: GPL-2.0

//! fio's iologs. Version 3 stamps each line; version 2 has at most a `wait` between lines.

use super::entry::{direction, whole, words, wrong, Entry, Op, TimeUnit};
use anyhow::{bail, ensure, Context, Result};

#[derive(Default)]
pub struct Iolog {
    is_stamped: bool,
    waited_ns: Option<i128>,
}

/// The version that a line declares, if it is a log's first.
pub fn version(line: &[u8]) -> Option<&[u8]> {
    match words(line) {
        [b"fio", b"version", version, b"iolog"] => Some(version),
        _ => None,
    }
}

impl Iolog {
    pub fn parse<'a>(&mut self, line: &'a [u8], unit: TimeUnit) -> Result<Option<Entry<'a>>> {
        if let Some(version) = version(line) {
            self.is_stamped = match version {
                b"2" => false,
                b"3" => true,
                _ => bail!(wrong("iolog's version", version, "2 or 3")),
            };
            return Ok(None);
        }
        let (stamp_ns, [file, action, offset, len]) = match words::<5>(line) {
            [stamp, rest @ ..] if self.is_stamped => (unit.stamp_ns(stamp)?, rest),
            [rest @ .., _] => (self.waited_ns.unwrap_or(0), rest),
        };
        let (op, offset, len) = match action {
            b"add" | b"open" | b"close" | b"trim" => return Ok(None),
            b"wait" => {
                *self.waited_ns.get_or_insert(0) += i128::from(whole("delay", offset)?) * unit.ns();
                return Ok(None);
            }
            b"sync" | b"datasync" | b"sync_file_range" => (Op::Flush, 0, 0),
            _ => (
                direction(action).context("no such fio action")?,
                whole("offset", offset)?,
                whole("size", len)?,
            ),
        };
        Ok(Some(Entry {
            stamp_ns,
            op,
            offset,
            len,
            volume: [file, b""],
        }))
    }

    /// Refuses a log that has ended without giving any time.
    pub fn finish(&self) -> Result<()> {
        ensure!(
            self.is_stamped || self.waited_ns.is_some(),
            "this version 2 iolog has no times: record it again with --write_iolog of fio 3.31 \
             or later, or record the device with blktrace"
        );
        Ok(())
    }
}
