// SPDX-License-Identifier: GPL-2.0

//! What a disk's speeds, and the changes between them, cost.

use super::profile::Profile;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cost {
    pub seconds: f64,
    pub joules: f64,
}

/// A drive with evenly spaced speeds, called levels. Spindle power goes with the square of the
/// speed, and a change costs its share of a whole spin-up or spin-down.
#[derive(Clone, Copy, Debug)]
pub struct Model {
    pub drive: Profile,
    lowest: usize,
    top: usize,
}

impl Model {
    /// A disk that is stopped (level 0) or at full speed (level 1).
    pub fn spin_down(drive: Profile) -> Self {
        Self {
            drive,
            lowest: 0,
            top: 1,
        }
    }

    /// A disk that never stops, with levels from 1 to `speeds`.
    pub fn multi_speed(drive: Profile, speeds: usize) -> Self {
        Self {
            drive,
            lowest: 1,
            top: speeds.max(1),
        }
    }

    /// The time for one request at full speed.
    pub fn service_s(&self, bytes: u64) -> f64 {
        self.drive.access_ms / 1e3 + bytes as f64 / 1e6 / self.drive.transfer_mb_s
    }

    /// The shortest idle period in which spinning down and up again saves energy.
    pub fn break_even_s(&self) -> f64 {
        let drive = &self.drive;
        (drive.cycle_j() / drive.standby_saving_w()).max(drive.spin_down_s + drive.spin_up_s)
    }

    pub fn lowest(&self) -> usize {
        self.lowest
    }

    pub fn top(&self) -> usize {
        self.top
    }

    fn speed(&self, level: usize) -> f64 {
        level as f64 / self.top as f64
    }

    pub fn idle_w(&self, level: usize) -> f64 {
        self.drive.standby_w + self.drive.standby_saving_w() * self.speed(level).powi(2)
    }

    /// Serving, at a level above 0, what takes `full_speed_s` at the top.
    pub fn serve(&self, level: usize, full_speed_s: f64) -> Cost {
        let seconds = full_speed_s / self.speed(level);
        let watts = self.idle_w(level) + self.drive.active_w - self.drive.idle_w;
        Cost {
            seconds,
            joules: seconds * watts,
        }
    }

    pub fn shift(&self, from: usize, to: usize) -> Cost {
        let (seconds, joules) = match to > from {
            true => (self.drive.spin_up_s, self.drive.spin_up_j),
            false => (self.drive.spin_down_s, self.drive.spin_down_j),
        };
        let share = self.speed(from.abs_diff(to));
        Cost {
            seconds: seconds * share,
            joules: joules * share,
        }
    }

    /// The cheapest level at which to spend `gap_s` between level `from` and level `to`, and the
    /// joules of the whole gap. `None` if the gap is too short to get from one to the other.
    pub fn cheapest(&self, from: usize, gap_s: f64, to: Option<usize>) -> Option<(usize, f64)> {
        let via = |level| {
            let (there, back) = (
                self.shift(from, level),
                self.shift(level, to.unwrap_or(level)),
            );
            let rest_s = gap_s - there.seconds - back.seconds;
            let joules = there.joules + rest_s * self.idle_w(level) + back.joules;
            (rest_s >= 0.0).then_some((level, joules))
        };
        let levels = (self.lowest..=self.top).rev();
        levels.filter_map(via).min_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// The level for an idle period that starts and ends at full speed. An infinite one never ends.
    pub fn best_rest(&self, gap_s: f64) -> usize {
        if gap_s.is_infinite() {
            return self.lowest;
        }
        let best = self.cheapest(self.top, gap_s, Some(self.top));
        best.map_or(self.top, |(level, _)| level)
    }
}
