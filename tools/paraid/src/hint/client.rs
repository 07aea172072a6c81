// SPDX-License-Identifier: GPL-2.0

//! One holder's leases on a set, and the set's recurring windows.

use crate::set::Set;
use anyhow::{bail, ensure, Context, Result};
use paraid_engine::hint::WINDOWS;
use paraid_engine::protocol::gears::request::{parse_gear, Order};
use paraid_engine::protocol::gears::status::Power;
use paraid_engine::{hint as stored, Error};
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

impl Gear {
    fn encode(self) -> Result<u8, Error> {
        parse_gear(&self.to_string())
    }
}

impl Window {
    fn encode(&self) -> Result<stored::Window, Error> {
        Ok(stored::Window {
            start_minute: self.start_minute.try_into().or(Err(Error::BadWindow))?,
            minutes: self.minutes.try_into().or(Err(Error::BadWindow))?,
            gear: self.gear.encode()?,
            weekdays: self.weekdays,
        })
    }

    fn decode(window: &stored::Window) -> Self {
        Self {
            start_minute: window.start_minute.into(),
            minutes: window.minutes.into(),
            gear: Gear::Of(window.gear.into()),
            weekdays: window.weekdays,
        }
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
        const TOO_LONG: &str = "a hint starts within 136 years, and lasts no longer than that";
        let hint = match hint {
            Hint::Gear(gear) => stored::Hint::Gear(gear.encode()?.into()),
            Hint::Up(slot) => stored::Hint::Up(slot),
            Hint::Down(slot) => stored::Hint::Down(slot),
            Hint::Slow(slot) => stored::Hint::Slow(slot),
        };
        let in_s = start_in.as_secs().try_into().ok().context(TOO_LONG)?;
        let for_s = length
            .as_millis()
            .div_ceil(1000)
            .try_into()
            .ok()
            .context(TOO_LONG)?;
        self.0.call(Order::Lease { hint, in_s, for_s }).map(drop)
    }

    /// Ends all of this holder's hints.
    pub fn release(&self) -> Result<()> {
        self.0.call(Order::Release).map(drop)
    }

    /// Waits until the disks that `hint` asks for are ready. Gives `false` if the set is not
    /// heading there, as when its gear is held or a disk has used up its cycles.
    pub fn wait(&self, hint: Hint) -> Result<bool> {
        const PATIENCE: Duration = Duration::from_secs(3);
        let mut last_progress = Instant::now();
        loop {
            let status = self.0.status()?;
            let in_gear = |gear| (status.gear >= gear, status.shifting);
            let (ready, under_way) = match hint {
                Hint::Gear(Gear::Of(gear)) => in_gear(gear as u64),
                Hint::Gear(Gear::Top) => in_gear(status.top_gear()),
                Hint::Up(slot) => (
                    status.active().contains(slot),
                    status
                        .slots(|disk| disk.power == Power::Waking)
                        .contains(slot),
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
        let listed = status.windows.0.iter().map(Window::decode);
        Ok(listed.filter(|window| window.minutes > 0).collect())
    }

    /// Replaces the stored windows.
    pub fn set_windows(&self, windows: &[Window]) -> Result<()> {
        if windows.len() > WINDOWS {
            bail!("a set stores at most {WINDOWS} windows: remove one first");
        }
        let unused = Window {
            start_minute: 0,
            minutes: 0,
            gear: Gear::Top,
            weekdays: 0,
        };
        for index in 0..WINDOWS {
            let window = windows.get(index).unwrap_or(&unused).encode()?;
            self.0.call(Order::Window(index, window))?;
        }
        Ok(())
    }

    /// Stores a window, in place of any that starts at the same time on the same days.
    pub fn add_window(&self, window: Window) -> Result<()> {
        let mut windows = self.windows()?;
        let start = |window: &Window| (window.start_minute, window.weekdays);
        match windows.iter_mut().find(|old| start(old) == start(&window)) {
            Some(old) => *old = window,
            None => windows.push(window),
        }
        self.set_windows(&windows)
    }

    /// Removes the window that has this place in [`Hints::windows`].
    pub fn remove_window(&self, number: usize) -> Result<()> {
        let mut windows = self.windows()?;
        ensure!(
            number < windows.len(),
            "there is no window {number}: see --list"
        );
        windows.remove(number);
        self.set_windows(&windows)
    }
}
