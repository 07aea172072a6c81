// SPDX-License-Identifier: GPL-2.0

//! What programs may ask of the gears ahead of time.

/// The most leases that a set holds at once.
pub const MAX_LEASES: usize = 64;
/// How many recurring windows a set stores.
pub const WINDOWS: usize = 4;
const DAY_MINUTES: u64 = 24 * 60;
/// 1970 began on a Thursday.
const FIRST_WEEKDAY: u64 = 3;

/// What a lease asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hint {
    /// At least this gear.
    Gear(usize),
    /// Keep this disk spinning.
    Up(usize),
    /// This disk will not be needed.
    Down(usize),
    /// This disk may drop to a reduced speed.
    Slow(usize),
    /// md is degraded, rebuilding or checking: top gear, whatever is held.
    Md,
}

impl Hint {
    /// Whether one owner's later hint takes the place of this one.
    pub(super) fn is_like(self, other: Self) -> bool {
        self == other || matches!((self, other), (Self::Gear(_), Self::Gear(_)))
    }
}

/// A gear hint that recurs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Window {
    /// Minutes after midnight, UTC.
    pub start_minute: u16,
    /// Up to a day; 0 for an unused window.
    pub minutes: u16,
    /// The least gear.
    pub gear: u8,
    /// The days on which it starts; bit 0 is Monday.
    pub weekdays: u8,
}

impl Window {
    pub(crate) fn is_sound(&self) -> bool {
        u64::from(self.start_minute) < DAY_MINUTES
            && u64::from(self.minutes) <= DAY_MINUTES
            && self.weekdays < 1 << 7
    }

    pub(crate) fn covers(&self, unix_s: u64) -> bool {
        let since_first = (unix_s / 60).saturating_sub(self.start_minute.into());
        let weekday = (since_first / DAY_MINUTES + FIRST_WEEKDAY) % 7;
        since_first % DAY_MINUTES < self.minutes.into() && self.weekdays & (1 << weekday) != 0
    }
}
