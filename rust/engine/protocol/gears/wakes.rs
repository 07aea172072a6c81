// SPDX-License-Identifier: GPL-2.0

//! The reply to `wakes`: a `wake` line for each, oldest first.

use super::super::super::gears::wakes::Wake;
use super::super::field::{Field, Text, Uuid};
use super::super::record::{record, BadKey, Entry, Record, Visitor};
use super::status::Line;
use core::fmt;

record! {
    /// As [`Wake`], with the sets of slots as masks.
    pub struct WakeLine {
        pub number: u64,
        pub unix_s: u64,
        pub disks: u64,
        pub still_up: u64,
        pub up_ms: u64,
        pub reason: Text,
        pub member: Option<usize>,
        pub offset: Option<u64>,
        pub pid: Option<u32>,
        pub process: Option<ProcessName>,
    }
}

impl Line for WakeLine {
    const KIND: &'static str = "wake";
}

impl TryFrom<Wake> for WakeLine {
    type Error = fmt::Error;

    fn try_from(wake: Wake) -> Result<Self, fmt::Error> {
        Ok(Self {
            number: wake.number,
            unix_s: wake.unix_s,
            disks: wake.disks.bits(),
            still_up: wake.still_up.bits(),
            up_ms: wake.up_ms,
            reason: Text::new(wake.reason.word())?,
            member: wake.read.map(|read| read.0),
            offset: wake.read.map(|(_, offset)| offset.0),
            pid: wake.process.map(|process| process.pid),
            process: wake.process.map(|process| ProcessName(process.name)),
        })
    }
}

/// A process chooses its own name, so that is sent in hexadecimal.
#[derive(Clone, Copy, Debug)]
pub struct ProcessName([u8; 16]);

impl ProcessName {
    /// The name, which need not be text.
    pub fn bytes(&self) -> &[u8] {
        self.0.split(|&byte| byte == 0).next().unwrap_or_default()
    }
}

impl Field for ProcessName {
    fn parse(word: &str) -> Option<Self> {
        Uuid::parse(word).map(|digits| Self(digits.0))
    }

    fn write(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Uuid(self.0).write(f)
    }
}
