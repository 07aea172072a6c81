// SPDX-License-Identifier: GPL-2.0

//! The tunables of a set.

/// How many settings there are.
pub const COUNT: usize = 23;
/// How many of them lie in the superblock's first sector.
pub(crate) const FIRST_SECTOR_COUNT: usize = 9;

/// The most that `journal_ranges` can be.
pub(crate) const MAX_JOURNAL_RANGES: u32 = 1 << 20;

/// Defines the settings in their on-disk order, each with its default and its range.
macro_rules! settings {
    ($($name:ident = $default:literal in $range:expr,)*) => {
        /// The tunables. Each name ends in its unit.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[allow(missing_docs)]
        pub struct Settings {
            $(pub $name: u32,)*
        }

        impl Default for Settings {
            fn default() -> Self {
                Self { $($name: $default,)* }
            }
        }

        impl Settings {
            /// The names in their on-disk order.
            pub const NAMES: [&'static str; COUNT] = [$(stringify!($name),)*];

            /// The values in their on-disk order.
            pub fn to_words(self) -> [u32; COUNT] {
                [$(self.$name,)*]
            }

            /// Checks each value against its range.
            pub fn from_words([$($name,)*]: [u32; COUNT]) -> Result<Self, &'static str> {
                $(if !($range).contains(&$name) {
                    return Err(concat!(stringify!($name), " must be in ", stringify!($range)));
                })*
                Ok(Self { $($name,)* })
            }
        }
    };
}

settings! {
    up_percent = 80 in 1..=100,
    down_percent = 60 in 0..=100,
    idle_percent = 10 in 0..=100,
    short_window_s = 10 in 1..=86400,
    medium_window_s = 60 in 1..=86400,
    long_window_s = 300 in 1..=86400,
    sync_kib_per_s = 51200 in 64..=16777216,
    wake_timeout_s = 90 in 1..=600,
    drain_age_s = 86400 in 1..=604800,
    cycles_per_day = 10 in 0..=65535,
    rated_cycles = 0 in 0..=10000000,
    life_years = 5 in 1..=50,
    park_after_s = 0 in 0..=604800,
    on_demand_sync = 1 in 0..=1,
    max_spin_ups = 64 in 1..=64,
    queue_ms = 3000 in 1..=600000,
    linger_s = 120 in 0..=86400,
    rotate_drift_cycles = 0 in 0..=10000000,
    idle_mw = 8000 in 0..=100000,
    standby_mw = 1200 in 0..=100000,
    journal_ranges = 262144 in 64..=1048576,
    fill_s = 180 in 0..=86400,
    warm_age_s = 604800 in 0..=31536000,
}

impl Settings {
    /// How often a disk may be stopped in a day.
    pub fn cycle_budget(&self) -> u32 {
        match self.rated_cycles {
            0 => self.cycles_per_day,
            rated => rated / self.life_years.max(1).saturating_mul(365),
        }
    }

    /// These settings with `KEY=VALUE` assignments applied.
    pub fn updated<'a>(
        &self,
        assignments: impl Iterator<Item = &'a str>,
    ) -> Result<Self, &'static str> {
        let mut words = self.to_words();
        for assignment in assignments {
            let (key, value) = assignment
                .split_once('=')
                .ok_or("write a setting as KEY=VALUE")?;
            let found = Self::NAMES
                .iter()
                .zip(&mut words)
                .find(|(name, _)| **name == key);
            let (_, word) = found.ok_or("no such setting: pdadm status --json lists them")?;
            *word = value
                .parse()
                .or(Err("a setting's value is a whole number"))?;
        }
        Self::from_words(words)
    }
}
