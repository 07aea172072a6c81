// SPDX-License-Identifier: GPL-2.0

//! The formats that have one request to a row.

use super::entry::{direction, take, whole, wrong, Entry, Op, TimeUnit, SECTOR};
use anyhow::{ensure, Result};

/// Which column holds what.
pub struct Layout {
    /// Its publisher's names for the columns that every row has.
    headings: &'static [&'static str],
    time: usize,
    op: usize,
    offset: usize,
    size: usize,
    volume: [usize; 2],
    offset_unit: u64,
    size_unit: u64,
    direction: fn(&[u8]) -> Result<Op>,
}

pub const MSR: Layout = Layout {
    headings: &["Timestamp", "Host", "Disk", "Type", "Offset", "Size"],
    time: 0,
    volume: [1, 2],
    op: 3,
    offset: 4,
    size: 5,
    offset_unit: 1,
    size_unit: 1,
    direction,
};

pub const SPC: Layout = Layout {
    headings: &["ASU", "LBA", "Size", "Opcode", "Timestamp"],
    volume: [0, 0],
    offset: 1,
    size: 2,
    op: 3,
    time: 4,
    offset_unit: SECTOR,
    size_unit: 1,
    direction,
};

pub const ALIBABA: Layout = Layout {
    headings: &["device_id", "opcode", "offset", "length", "timestamp"],
    volume: [0, 0],
    op: 1,
    offset: 2,
    size: 3,
    time: 4,
    offset_unit: 1,
    size_unit: 1,
    direction,
};

pub const TENCENT: Layout = Layout {
    headings: &["Timestamp", "Offset", "Size", "IOType", "VolumeID"],
    time: 0,
    offset: 1,
    size: 2,
    op: 3,
    volume: [4, 4],
    offset_unit: SECTOR,
    size_unit: SECTOR,
    direction: |field| match field {
        b"0" => Ok(Op::Read),
        b"1" => Ok(Op::Write),
        _ => Err(wrong("operation", field, "0 (read) or 1 (write)")),
    },
};

pub fn cells(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let gap = line.iter().find(|byte| b",;\t".contains(byte));
    line.split(move |byte| Some(byte) == gap)
        .map(|cell| match cell.trim_ascii() {
            [b'"', inner @ .., b'"'] => inner.trim_ascii(),
            cell => cell,
        })
}

/// Whether a line is a row of some layout, perhaps a damaged one, and not a title or a header.
pub fn is_row(line: &[u8]) -> bool {
    let is_value =
        |cell: &&[u8]| cell.first().is_some_and(u8::is_ascii_digit) || direction(cell).is_ok();
    cells(line).filter(is_value).count() >= 3
}

impl Layout {
    pub fn parse<'a>(&self, line: &'a [u8], unit: TimeUnit) -> Result<Entry<'a>> {
        let cells: [_; 6] = take(cells(line));
        let volume = self.volume.map(|column| cells[column]);
        let entry = Entry {
            stamp_ns: unit.stamp_ns(cells[self.time])?,
            op: (self.direction)(cells[self.op])?,
            offset: whole("offset", cells[self.offset])?.saturating_mul(self.offset_unit),
            len: whole("size", cells[self.size])?.saturating_mul(self.size_unit),
            volume,
        };
        ensure!(
            !cells[self.headings.len() - 1].is_empty(),
            "the row is cut short"
        );
        Ok(entry)
    }

    /// Whether a row is wide enough, and has an operation in the right column.
    pub fn resembles(&self, line: &[u8]) -> bool {
        let cells: [_; 6] = take(cells(line));
        !cells[self.headings.len() - 1].is_empty() && (self.direction)(cells[self.op]).is_ok()
    }

    pub fn has_sizes_in_sectors(&self) -> bool {
        self.size_unit == SECTOR
    }

    /// Refuses a header that puts the time, offset or size of `row` in another column.
    pub fn check_header(&self, header: &[u8], row: &[u8]) -> Result<()> {
        let width = |line| cells(line).filter(|cell| !cell.is_empty()).count();
        if !(self.headings.len()..=width(row)).contains(&width(header)) {
            return Ok(());
        }
        let names: Vec<_> = cells(header).map(<[u8]>::to_ascii_lowercase).collect();
        for (column, synonyms) in [
            (self.time, &["time", "timestamp"][..]),
            (self.offset, &["offset", "lba", "sector"]),
            (self.size, &["size", "length", "bytes"]),
        ] {
            let is_it = |name: &Vec<u8>| synonyms.iter().any(|word| word.as_bytes() == name);
            ensure!(
                is_it(&names[column]) || !names.iter().any(is_it),
                "put the columns in this order: {}",
                self.headings.join(",")
            );
        }
        Ok(())
    }
}
