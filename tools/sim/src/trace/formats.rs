// SPDX-License-Identifier: GPL-2.0

//! MSR Cambridge CSV, SPC, blkparse text and fio iologs, told apart by their first record.

use anyhow::{anyhow, bail, ensure, Context, Result};
use std::collections::HashMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Read,
    Write,
    Flush,
}

const SECTOR: u64 = 512;
const MAX_HEADER_LINES: usize = 32;
const MAX_VOLUMES: usize = 4096;
const FORMATS: &str = "MSR CSV, SPC, blkparse text or a fio iolog";

/// A request as its line gives it.
pub struct Record {
    /// Wider than simulated time, since MSR's stamps count from 1601.
    pub stamp_ns: i128,
    pub op: Op,
    pub volume: u16,
    pub offset: u64,
    pub len: u64,
}

#[derive(Clone, Copy)]
enum Format {
    Msr,
    Spc,
    Blkparse { in_summary: bool },
    Fio2 { clock_us: u64 },
    Fio3,
}

#[derive(Default)]
pub struct Parser {
    format: Option<Format>,
    header_lines: usize,
    volumes: HashMap<Vec<u8>, u16>,
    last_volume: (Vec<u8>, u16),
}

/// The first fields of a line; missing ones are empty.
fn take<'a, const N: usize>(mut fields: impl Iterator<Item = &'a [u8]>) -> [&'a [u8]; N] {
    std::array::from_fn(|_| fields.next().unwrap_or_default())
}

fn cells<const N: usize>(line: &[u8]) -> [&[u8]; N] {
    let gap = line.iter().find(|byte| b",;\t".contains(byte));
    take(
        line.split(|byte| Some(byte) == gap)
            .map(|cell| match cell.trim_ascii() {
                [b'"', inner @ .., b'"'] => inner.trim_ascii(),
                cell => cell,
            }),
    )
}

fn words<const N: usize>(line: &[u8]) -> [&[u8]; N] {
    take(
        line.split(u8::is_ascii_whitespace)
            .filter(|word| !word.is_empty()),
    )
}

fn wrong(name: &str, field: &[u8], wanted: &str) -> anyhow::Error {
    anyhow!(
        "the {name} is {:?}, not {wanted}",
        String::from_utf8_lossy(field)
    )
}

fn digits(field: &[u8]) -> Option<u64> {
    field.first()?;
    field.iter().try_fold(0u64, |value, &byte| {
        value
            .checked_mul(10)?
            .checked_add(char::from(byte).to_digit(10)?.into())
    })
}

fn whole(name: &str, field: &[u8]) -> Result<u64> {
    digits(field).ok_or_else(|| wrong(name, field, "a whole number"))
}

fn decimal_seconds(field: &[u8]) -> Result<i128> {
    std::str::from_utf8(field)
        .ok()
        .and_then(|text| text.replace(',', ".").parse::<f64>().ok())
        .filter(|seconds| (0.0..1e12).contains(seconds))
        .map(|seconds| (seconds * 1e9).round() as i128)
        .ok_or_else(|| wrong("time", field, "a number of seconds"))
}

fn direction(field: &[u8]) -> Result<Op> {
    let is = |names: [&[u8]; 2]| names.iter().any(|name| name.eq_ignore_ascii_case(field));
    if is([b"read", b"r"]) {
        Ok(Op::Read)
    } else if is([b"write", b"w"]) {
        Ok(Op::Write)
    } else {
        Err(wrong("operation", field, "Read or Write"))
    }
}

fn is_device_number(word: &[u8]) -> bool {
    let [major, minor, rest] = cells(word);
    digits(major).and(digits(minor)).is_some() && rest.is_empty()
}

impl Parser {
    /// Gives `None` for a line that holds no request.
    pub fn parse(&mut self, line: &[u8]) -> Result<Option<Record>> {
        match self.format {
            None => self.detect(line),
            Some(Format::Msr) => self.msr(line).map(Some),
            Some(Format::Spc) => self.spc(line).map(Some),
            Some(Format::Blkparse { in_summary }) => self.blkparse(line, in_summary),
            Some(Format::Fio2 { clock_us }) => self.fio(clock_us, words(line)),
            Some(Format::Fio3) => {
                let [stamp, rest @ ..] = words::<5>(line);
                self.fio(whole("time", stamp)?, rest)
            }
        }
    }

    /// Why a whole file gave no request.
    pub fn explain_nothing(&self) -> String {
        match self.format {
            Some(Format::Blkparse { .. }) => {
                "no read or write was queued: record Q events, with blktrace -a queue".into()
            }
            Some(_) => "it holds no read or write".into(),
            None => format!("it holds no request: give {FORMATS}"),
        }
    }

    fn detect(&mut self, line: &[u8]) -> Result<Option<Record>> {
        let [first, second, _, op, fifth, sixth] = cells(line);
        let is_data = first.first().is_some_and(u8::is_ascii_digit) || direction(op).is_ok();
        self.format = Some(match words(line) {
            [b"fio", b"version", version, b"iolog"] => {
                self.format = Some(match version {
                    b"2" => Format::Fio2 { clock_us: 0 },
                    b"3" => Format::Fio3,
                    _ => bail!(wrong("iolog's version", version, "2 or 3")),
                });
                return Ok(None);
            }
            [device, cpu, ..] if is_device_number(device) && digits(cpu).is_some() => {
                Format::Blkparse { in_summary: false }
            }
            _ if direction(op).is_ok() && op.len() == 1 && digits(second).is_some() => Format::Spc,
            _ if is_data && !sixth.is_empty() => Format::Msr,
            _ if is_data && !fifth.is_empty() => Format::Spc,
            _ => {
                self.header_lines += 1;
                ensure!(
                    !is_data && self.header_lines <= MAX_HEADER_LINES,
                    "this is not {FORMATS}"
                );
                ensure!(
                    !sixth.eq_ignore_ascii_case(b"offset"),
                    "put the columns in MSR's order: Timestamp,Host,Disk,Type,Offset,Size"
                );
                return Ok(None);
            }
        });
        self.parse(line)
    }

    fn volume(&mut self, name: &[&[u8]]) -> Result<u16> {
        let bytes = || name.iter().flat_map(|part| part.iter().chain(b"/"));
        if !bytes().eq(&self.last_volume.0) {
            let key: Vec<u8> = bytes().copied().collect();
            let next = self.volumes.len() as u16;
            self.last_volume = (key.clone(), *self.volumes.entry(key).or_insert(next));
            ensure!(
                self.volumes.len() <= MAX_VOLUMES,
                "over {MAX_VOLUMES} volumes or files: trace the block device instead"
            );
        }
        Ok(self.last_volume.1)
    }

    fn msr(&mut self, line: &[u8]) -> Result<Record> {
        let [stamp, host, disk, op, offset, len] = cells(line);
        Ok(Record {
            stamp_ns: i128::from(whole("time", stamp)?) * 100,
            op: direction(op)?,
            offset: whole("offset", offset)?,
            len: whole("size", len)?,
            volume: self.volume(&[host, disk])?,
        })
    }

    fn spc(&mut self, line: &[u8]) -> Result<Record> {
        let [unit, block, len, op, stamp] = cells(line);
        Ok(Record {
            offset: whole("block address", block)?.saturating_mul(SECTOR),
            len: whole("size", len)?,
            op: direction(op)?,
            stamp_ns: decimal_seconds(stamp)?,
            volume: self.volume(&[unit])?,
        })
    }

    fn blkparse(&mut self, line: &[u8], in_summary: bool) -> Result<Option<Record>> {
        let [device, _, _, stamp, _, action, flags, sector, plus, count] = words(line);
        if !is_device_number(device) {
            let is_summary = in_summary
                || [&b"CPU"[..], b"Total", b"Input", b"Throughput"]
                    .iter()
                    .any(|start| line.starts_with(start));
            ensure!(is_summary, wrong("device", device, "MAJOR,MINOR"));
            self.format = Some(Format::Blkparse { in_summary: true });
            return Ok(None);
        }
        let stamp_ns = decimal_seconds(stamp)?;
        ensure!(!flags.is_empty(), "the event is cut short");
        if action != b"Q" {
            return Ok(None);
        }
        let has_range = !sector.starts_with(b"[") && !plus.starts_with(b"[");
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
        Ok(Some(Record {
            stamp_ns,
            op,
            offset: bytes("sector", sector)?,
            len: bytes("sector count", count)?,
            volume: self.volume(&[device])?,
        }))
    }

    fn fio(
        &mut self,
        clock_us: u64,
        [file, action, offset, len]: [&[u8]; 4],
    ) -> Result<Option<Record>> {
        let (op, offset, len) = match action {
            b"add" | b"open" | b"close" | b"trim" => return Ok(None),
            b"wait" => {
                if let Some(Format::Fio2 { clock_us }) = &mut self.format {
                    *clock_us = clock_us.saturating_add(whole("delay", offset)?);
                }
                return Ok(None);
            }
            b"sync" | b"datasync" | b"sync_file_range" => (Op::Flush, 0, 0),
            _ => (
                direction(action).context("no such fio action")?,
                whole("offset", offset)?,
                whole("size", len)?,
            ),
        };
        Ok(Some(Record {
            stamp_ns: i128::from(clock_us) * 1000,
            op,
            offset,
            len,
            volume: self.volume(&[file])?,
        }))
    }
}
