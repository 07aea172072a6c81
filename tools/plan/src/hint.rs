// SPDX-License-Identifier: GPL-2.0

//! Tells a set what is coming.
//!
//! A hint is a lease: it ends with its time, or when its [`Hints`] or the process goes. A wrong one
//! costs time or energy, never data, and the set's cycle budget has the last word.
//!
//! ```no_run
//! use paraid_plan::hint::{Gear, Hint, Hints};
//! use std::time::Duration;
//!
//! let hints = Hints::open("nas")?;
//! let top = Hint::Gear(Gear::Top);
//! hints.give(top, Duration::ZERO, Duration::from_secs(3600))?;
//! hints.wait(top)?;
//! // The burst goes here.
//! # anyhow::Ok(())
//! ```

use crate::set::Set;
use anyhow::{bail, Context, Result};
use paraid_engine::hint::WINDOWS;
use std::time::{Duration, Instant};
use std::{fmt, str::FromStr, thread};

const POLL: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gear {
    Top,
    /// This many disks.
    Of(usize),
}

impl FromStr for Gear {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "top" => Ok(Self::Top),
            _ => (text.parse().map(Self::Of)).or(Err("a gear is `top` or a number of disks")),
        }
    }
}

impl fmt::Display for Gear {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Top => f.write_str("top"),
            Self::Of(disks) => disks.fmt(f),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hint {
    /// Be in this gear or a higher one.
    Gear(Gear),
    /// Have the disk in this slot spinning.
    Up(usize),
    /// It is not needed, so it may stop at once.
    Down(usize),
    /// It is not needed yet, so it may turn slowly, if it can.
    Slow(usize),
}

/// A gear hint that the set stores, and gives itself on some days of each week.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Window {
    /// From midnight, UTC.
    pub start_minute: u32,
    pub minutes: u32,
    #[serde(serialize_with = "as_text")]
    pub gear: Gear,
    /// Bit 0 is Monday.
    pub weekdays: u8,
}

fn as_text<S: serde::Serializer>(gear: &Gear, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(gear)
}

impl Window {
    fn parse(text: &str) -> Option<Self> {
        let mut fields = text.split('/');
        Some(Self {
            start_minute: fields.next()?.parse().ok()?,
            minutes: fields.next()?.parse().ok()?,
            gear: fields.next()?.parse().ok()?,
            weekdays: fields.next()?.parse().ok()?,
        })
    }
}

/// One holder's leases on one set.
pub struct Hints(pub(crate) Set);

impl Hints {
    pub fn open(set: &str) -> Result<Self> {
        Set::open(set).map(Self)
    }

    /// Asks for `hint` to hold from `start_in` from now, for `length`, in whole seconds. It replaces
    /// this holder's earlier hint of the same kind for the same disk, so a `length` of 0 ends that.
    /// The set starts disks early enough to be ready.
    pub fn give(&self, hint: Hint, start_in: Duration, length: Duration) -> Result<()> {
        let (kind, subject) = match hint {
            Hint::Gear(gear) => ("gear", gear.to_string()),
            Hint::Up(slot) => ("up", slot.to_string()),
            Hint::Down(slot) => ("down", slot.to_string()),
            Hint::Slow(slot) => ("slow", slot.to_string()),
        };
        let start_s = start_in.as_secs().to_string();
        let length_s = length.as_millis().div_ceil(1000).to_string();
        self.0
            .call("lease", &[kind, &subject, &start_s, &length_s])?;
        Ok(())
    }

    /// Ends all of this holder's hints.
    pub fn release(&self) -> Result<()> {
        self.0.call("release", &[]).map(drop)
    }

    /// Waits until the disks that `hint` asks for are ready. Gives `false` if the set is not
    /// heading there, as when its gear is held or a disk has used up its cycles.
    pub fn wait(&self, hint: Hint) -> Result<bool> {
        const PATIENCE: Duration = Duration::from_secs(3);
        let mut last_progress = Instant::now();
        loop {
            let status = self.0.status()?;
            let in_gear = |gear| -> Result<_> {
                let shifting = status.number("shifting")? == 1;
                Ok((status.number("gear")? >= gear, shifting))
            };
            let (ready, under_way) = match hint {
                Hint::Gear(Gear::Of(gear)) => in_gear(gear as u64)?,
                Hint::Gear(Gear::Top) => {
                    let top = status.text("gears").rsplit(',').next();
                    in_gear(top.context("the set has no gears")?.parse()?)?
                }
                Hint::Up(slot) => (
                    status.active().contains(slot),
                    status.disks("power", "waking").contains(slot),
                ),
                Hint::Down(_) | Hint::Slow(_) => (true, false),
            };
            if under_way {
                last_progress = Instant::now();
            }
            if ready || last_progress.elapsed() > PATIENCE {
                return Ok(ready);
            }
            thread::sleep(POLL);
        }
    }

    pub fn windows(&self) -> Result<Vec<Window>> {
        let status = self.0.status()?;
        let listed = status.text("windows").split(',').filter_map(Window::parse);
        Ok(listed.filter(|window| window.minutes > 0).collect())
    }

    /// Replaces the stored windows.
    pub fn set_windows(&self, windows: &[Window]) -> Result<()> {
        if windows.len() > WINDOWS {
            bail!("a set stores at most {WINDOWS} windows: remove one first");
        }
        for index in 0..WINDOWS {
            let fields = windows.get(index).map_or("0 0 top 0".into(), |window| {
                let Window {
                    start_minute,
                    minutes,
                    gear,
                    weekdays,
                } = window;
                format!("{start_minute} {minutes} {gear} {weekdays}")
            });
            self.0.call("window", &[&index.to_string(), &fields])?;
        }
        Ok(())
    }
}
