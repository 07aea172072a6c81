// SPDX-License-Identifier: GPL-2.0

//! The formats of a trace, and a parser for whichever is chosen.

use super::csv::{self, Layout};
use super::entry::{Entry, TimeUnit};
use super::{blkparse::Blkparse, fio::Iolog};
use anyhow::Result;
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Msr,
    Spc,
    Alibaba,
    Tencent,
    Blkparse,
    Fio,
}

impl Format {
    pub(super) fn layout(self) -> Option<&'static Layout> {
        match self {
            Self::Msr => Some(&csv::MSR),
            Self::Spc => Some(&csv::SPC),
            Self::Alibaba => Some(&csv::ALIBABA),
            Self::Tencent => Some(&csv::TENCENT),
            Self::Blkparse | Self::Fio => None,
        }
    }

    pub(super) fn time_unit(self) -> TimeUnit {
        match self {
            Self::Msr => TimeUnit::HundredNanoseconds,
            Self::Alibaba | Self::Fio => TimeUnit::Microsecond,
            Self::Spc | Self::Tencent | Self::Blkparse => TimeUnit::Second,
        }
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Msr => "MSR CSV",
            Self::Spc => "SPC",
            Self::Alibaba => "Alibaba CSV",
            Self::Tencent => "Tencent CSV",
            Self::Blkparse => "blkparse text",
            Self::Fio => "a fio iolog",
        })
    }
}

/// How a value is spelled on the command line.
pub fn spelling(value: impl clap::ValueEnum) -> String {
    let name = value.to_possible_value().unwrap_or_default();
    name.get_name().into()
}

pub enum Parser {
    Csv(&'static Layout),
    Blkparse(Blkparse),
    Fio(Iolog),
}

impl Parser {
    pub fn new(format: Format) -> Self {
        match format.layout() {
            Some(layout) => Self::Csv(layout),
            None if format == Format::Fio => Self::Fio(Iolog::default()),
            None => Self::Blkparse(Blkparse::default()),
        }
    }

    /// Gives `None` for a line that holds no request.
    pub fn parse<'a>(&mut self, line: &'a [u8], unit: TimeUnit) -> Result<Option<Entry<'a>>> {
        match self {
            Self::Csv(layout) => layout.parse(line, unit).map(Some),
            Self::Blkparse(parser) => parser.parse(line, unit),
            Self::Fio(parser) => parser.parse(line, unit),
        }
    }

    /// Checks what only the whole file shows.
    pub fn finish(&self) -> Result<()> {
        match self {
            Self::Fio(parser) => parser.finish(),
            _ => Ok(()),
        }
    }

    /// Why a whole file gave no request.
    pub fn explain_nothing(&self) -> &'static str {
        match self {
            Self::Blkparse(_) => {
                "no read or write was queued: record Q events, with blktrace -a queue"
            }
            _ => "it holds no read or write",
        }
    }
}
