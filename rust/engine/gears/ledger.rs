// SPDX-License-Identifier: GPL-2.0

//! Each disk's account of its power states and cycles, which it stores itself.

use super::codec::{seal, unseal, Crc, SECTOR};

const MAGIC: [u8; 8] = *b"PARAIDLG";
/// One more than a day has, so that the budget holds over any 24 hours.
const HOURS: usize = 25;

/// How a disk is stopped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Method {
    /// START STOP UNIT, and failing that the ATA command.
    #[default]
    Auto,
    /// START STOP UNIT.
    Scsi,
    /// STANDBY IMMEDIATE, passed through a bridge.
    Ata,
    /// The disk is left idle.
    None,
}

impl Method {
    /// Every method, in its on-disk order, with its name.
    pub const NAMED: [(Self, &'static str); 4] = [
        (Self::Auto, "auto"),
        (Self::Scsi, "scsi"),
        (Self::Ata, "ata"),
        (Self::None, "none"),
    ];

    /// The method with this on-disk number.
    pub fn numbered(number: usize) -> Self {
        Self::NAMED.get(number).map_or(Self::Auto, |named| named.0)
    }

    /// The name that users give it.
    pub fn name(self) -> &'static str {
        Self::NAMED.get(self as usize).map_or("", |named| named.1)
    }
}

/// One disk's account.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Ledger {
    pub method: Method,
    /// Counted at the stop, while the disk can still store the count.
    pub cycles: u32,
    pub outside_wakes: u32,
    pub active_ms: u64,
    pub standby_ms: u64,
    pub waking_ms: u64,
    /// The hour, since 1970, of `by_hour[0]`. Each next entry is an hour older.
    hour: u32,
    by_hour: [u16; HOURS],
}

impl Ledger {
    /// A clock that went back ages nothing.
    fn hours_since(&self, unix_s: u64) -> usize {
        (unix_s / 3600)
            .saturating_sub(self.hour.into())
            .min(HOURS as u64) as usize
    }

    /// The cycles of the last day.
    pub fn cycles_today(&self, unix_s: u64) -> u32 {
        let recent = self.by_hour.iter().take(HOURS - self.hours_since(unix_s));
        recent.map(|&cycles| u32::from(cycles)).sum()
    }

    /// Dates the account by the clock, so that one wrong reading cannot freeze the budget.
    pub(crate) fn age(&mut self, unix_s: u64) {
        let hours = self.hours_since(unix_s);
        let old = self.by_hour;
        self.by_hour =
            core::array::from_fn(|at| old.get(at.wrapping_sub(hours)).copied().unwrap_or(0));
        self.hour = (unix_s / 3600) as u32;
    }

    pub(crate) fn charge_cycle(&mut self, unix_s: u64) {
        self.age(unix_s);
        self.by_hour[0] = self.by_hour[0].saturating_add(1);
        self.cycles = self.cycles.saturating_add(1);
    }

    pub(crate) fn encode(&self, block: &mut [u8], crc: Crc) {
        block.fill(0);
        seal(block.get_mut(..SECTOR).unwrap_or(&mut []), crc, |out| {
            out.bytes(&MAGIC);
            [
                self.method as u32,
                self.cycles,
                self.outside_wakes,
                self.hour,
            ]
            .into_iter()
            .for_each(|word| out.u32(word));
            [self.active_ms, self.standby_ms, self.waking_ms]
                .into_iter()
                .for_each(|ms| out.u64(ms));
            self.by_hour.iter().for_each(|&cycles| out.u16(cycles));
        });
    }

    /// Reads the on-disk form, if it is whole.
    pub fn decode(block: &[u8], crc: Crc) -> Option<Self> {
        let mut input = unseal(block.get(..SECTOR)?, crc)?;
        (input.bytes() == MAGIC).then(|| Self {
            method: Method::numbered(input.u32() as usize),
            cycles: input.u32(),
            outside_wakes: input.u32(),
            hour: input.u32(),
            active_ms: input.u64(),
            standby_ms: input.u64(),
            waking_ms: input.u64(),
            by_hour: core::array::from_fn(|_| input.u16()),
        })
    }
}
