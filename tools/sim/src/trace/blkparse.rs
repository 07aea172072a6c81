// SPDX-License-Identifier: GPL-2.0

//! blkparse's default output, with what it and blktrace print around the events.

use super::entry::{digits, take, whole, words, wrong, Entry, Op, TimeUnit, SECTOR};
use anyhow::{ensure, Result};

/// The width to which an event's major number is padded.
const MAJOR_WIDTH: usize = 3;

#[derive(Default)]
pub struct Blkparse {
    in_summary: bool,
}

fn starts_with_device(line: &[u8]) -> bool {
    let [device, cpu] = words(line);
    let [major, minor, rest] = take(device.split(|&byte| byte == b','));
    [major, minor, cpu].iter().all(|it| digits(it).is_some()) && rest.is_empty()
}

/// The event in a line, if it has one.
///
/// blkparse names an input file for each CPU, through a buffer of its own. With many CPUs that
/// fills in the middle of a name: the first event follows on the same line, and the rest of the
/// list comes last.
pub fn event(line: &[u8]) -> Option<&[u8]> {
    if starts_with_device(line) {
        return Some(line);
    }
    memchr::memchr_iter(b',', line)
        .filter(|_| line.starts_with(b"I"))
        .filter_map(|comma| line.get(comma.checked_sub(MAJOR_WIDTH)?..))
        .find(|rest| starts_with_device(rest))
}

/// Whether a line is from the list of input files, or what was cut off it.
pub fn names_input(line: &[u8]) -> bool {
    event(line).is_none() && (line.ends_with(b" added") || b"added".ends_with(line))
}

/// Whether a line begins the figures of a CPU, a device or a program.
fn begins_summary(line: &[u8]) -> bool {
    let starts = [&b"CPU"[..], b"Total", b"Throughput", b"=== "];
    let process = line.rsplit(|&byte| byte == b'(').next().unwrap_or_default();
    let id = [&b", ...)"[..], b")"]
        .iter()
        .find_map(|end| process.strip_suffix(*end));
    starts.iter().any(|start| line.starts_with(start)) || id.and_then(digits).is_some()
}

impl Blkparse {
    pub fn parse<'a>(&mut self, line: &'a [u8], unit: TimeUnit) -> Result<Option<Entry<'a>>> {
        let Some(event) = event(line) else {
            self.in_summary |= begins_summary(line);
            let [first, second] = words(line);
            ensure!(
                self.in_summary || names_input(line) || second == b"skipping",
                wrong("device", first, "MAJOR,MINOR")
            );
            return Ok(None);
        };
        self.in_summary = false;
        let [device, _, _, stamp, _, action, flags, sector, plus, count] = words(event);
        let stamp_ns = unit.stamp_ns(stamp)?;
        ensure!(!flags.is_empty(), "the event is cut short");
        if action != b"Q" {
            return Ok(None);
        }
        // A flush has only its program's name. A SCSI command has a length and its bytes too.
        let is_bracketed = |word: &[u8]| matches!(word, [b'[' | b'(', ..]);
        let has_range = !is_bracketed(sector) && !is_bracketed(plus);
        let op = match flags {
            [b'F', ..] if !has_range || count == b"0" => Op::Flush,
            [b'R', ..] if has_range => Op::Read,
            [b'W', ..] | [b'F', b'W', ..] if has_range => Op::Write,
            _ => return Ok(None),
        };
        let bytes = |name, field| match op {
            Op::Flush => Ok(0),
            _ => whole(name, field).map(|sectors| sectors.saturating_mul(SECTOR)),
        };
        Ok(Some(Entry {
            stamp_ns,
            op,
            offset: bytes("sector", sector)?,
            len: bytes("sector count", count)?,
            volume: [device, b""],
        }))
    }
}
