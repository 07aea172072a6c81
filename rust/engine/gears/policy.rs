// SPDX-License-Identifier: GPL-2.0

//! Which gear the load calls for. It does no I/O and reads no clock.

use super::averages::LoadAverages;
use super::layout::{Geometry, MAX_DISKS};
use super::{settings::Settings, slots};

/// What users asked of one disk since the last sample. The set's own copying is taken out.
#[derive(Clone, Copy, Debug, Default)]
pub struct Load {
    /// The time with a request in flight.
    pub busy_ms: u64,
    /// The sum of every request's time in flight, queueing included.
    pub waited_ms: u64,
}

/// What the policy may weigh.
#[allow(missing_docs)]
pub struct Outlook<'a> {
    pub geometry: &'a Geometry,
    pub settings: &'a Settings,
    pub now_ms: u64,
    /// The gear whose members are on the direct route.
    pub gear: usize,
    /// The last choice, which the set may still be working towards.
    pub wanted: usize,
    pub in_gear_ms: u64,
    /// How long no member has had a request.
    pub idle_ms: u64,
    /// How long the last spin-up took.
    pub spin_up_ms: u64,
    /// The fewest cycles left today among the disks that a shift to this gear would stop.
    pub cycles_left: &'a dyn Fn(usize) -> u32,
    /// What a shift down to this gear must copy first. It scans the stale maps, so ask rarely.
    pub stale_bytes: &'a dyn Fn(usize) -> u64,
}

/// A spin-up costs about as much as idling for this many times as long.
const SPIN_UP_COST: u64 = 3;
/// The requests in flight on a disk, on average, from which they count as a queue.
const QUEUE_DEPTH: u64 = 4;

/// The policy's memory.
pub struct Policy {
    averages: LoadAverages,
    round: Round,
    /// For each disk, how long it has had a queue.
    queued: [Streak; MAX_DISKS],
    /// For each gear below the top, how long the load would have given it a queue.
    strained: [Streak; MAX_DISKS],
    /// For each gear below the top, when the load was last too much for it.
    too_much_ms: [u64; MAX_DISKS],
    /// The last shift down that no load has yet undone.
    downshift: Option<Downshift>,
    /// The one before it ended too soon to pay.
    undone: bool,
    /// A calm must last this long before a shift down, since shorter ones did not pay.
    patience_ms: u64,
    /// The gear that load last called for, and when it first did.
    raised: Option<(usize, u64)>,
    /// The stale maps are not to be scanned again before then.
    weigh_at_ms: u64,
}

/// One round of samples, summed over the disks.
#[derive(Default)]
struct Round {
    elapsed_ms: u64,
    busy_percent: u64,
    in_flight_percent: u64,
}

/// The recent milliseconds in which something held, less those in which it did not.
#[derive(Clone, Copy)]
struct Streak(u32);

impl Streak {
    /// It stops at `queue_ms`, so that a long streak fades as fast as a short one.
    fn update(&mut self, holds: bool, elapsed_ms: u64, settings: &Settings) {
        let elapsed_ms = u32::try_from(elapsed_ms).unwrap_or(u32::MAX);
        self.0 = match holds {
            true => self.0.saturating_add(elapsed_ms).min(settings.queue_ms),
            false => self.0.saturating_sub(elapsed_ms),
        };
    }

    fn lasts(&self, settings: &Settings) -> bool {
        self.0 >= settings.queue_ms
    }
}

#[derive(Clone, Copy)]
struct Downshift {
    calm_since_ms: u64,
    began_ms: u64,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            averages: LoadAverages::default(),
            round: Round::default(),
            queued: [Streak(0); MAX_DISKS],
            strained: [Streak(0); MAX_DISKS],
            too_much_ms: [0; MAX_DISKS],
            downshift: None,
            undone: false,
            patience_ms: 0,
            raised: None,
            weigh_at_ms: 0,
        }
    }
}

fn milliseconds(seconds: u32) -> u64 {
    u64::from(seconds) * 1000
}

impl Outlook<'_> {
    fn width(&self, gear: usize) -> u64 {
        self.geometry.awake(gear).count().into()
    }

    /// Whether a gear can carry a load, in per cent of one disk, with room to spare.
    fn carries(&self, gear: usize, load_percent: u64) -> bool {
        load_percent < u64::from(self.settings.down_percent) * self.width(gear)
    }

    /// How long the disks that `lower` stops must sleep to win back their next spin-up and the
    /// copying of `stale_bytes`. The long window bounds it, so that short windows give quick shifts.
    fn break_even_ms(&self, lower: usize, stale_bytes: u64) -> u64 {
        let settings = self.settings;
        let stopped = self
            .width(self.gear)
            .saturating_sub(self.width(lower))
            .max(1);
        // A copy keeps two disks active, which costs about as much as a third one idling.
        let copy_ms = stale_bytes / u64::from(settings.sync_kib_per_s).max(1);
        let idling_ms = SPIN_UP_COST
            .saturating_mul(self.spin_up_ms)
            .saturating_add(copy_ms / stopped);
        let saved_mw = settings.idle_mw.saturating_sub(settings.standby_mw).max(1);
        let ms = idling_ms.saturating_mul(settings.idle_mw.into()) / u64::from(saved_mw);
        ms.min(milliseconds(settings.long_window_s))
    }

    /// The shortest sleep that is worth a cycle and the slow start of the next burst. It grows as
    /// the day's cycles run out.
    fn worthwhile_ms(&self) -> u64 {
        let budget = u64::from(self.settings.cycle_budget()).max(1);
        let left = u64::from((self.cycles_left)(self.geometry.hosts()));
        2 * milliseconds(self.settings.long_window_s) * budget / left.clamp(1, budget)
    }
}

impl Policy {
    /// The moving averages.
    pub fn averages(&self) -> &LoadAverages {
        &self.averages
    }

    /// Takes in one disk's load over the last `elapsed_ms`.
    pub fn sample(&mut self, disk: usize, load: Load, elapsed_ms: u64, settings: &Settings) {
        self.averages
            .sample(disk, load.busy_ms, elapsed_ms, settings);
        let percent = |ms: u64| (ms.saturating_mul(100) / elapsed_ms.max(1)).min(u32::MAX.into());
        // `choose` takes each round, but is not called while a gear is held.
        if disk == 0 {
            self.round = Round::default();
        }
        self.round = Round {
            elapsed_ms,
            busy_percent: self
                .round
                .busy_percent
                .saturating_add(percent(load.busy_ms).min(100)),
            in_flight_percent: self
                .round
                .in_flight_percent
                .saturating_add(percent(load.waited_ms)),
        };
        if let Some(queued) = self.queued.get_mut(disk) {
            queued.update(
                percent(load.waited_ms) >= 100 * QUEUE_DEPTH,
                elapsed_ms,
                settings,
            );
        }
    }

    /// The gear to work towards. It is asked after every round of samples.
    pub fn choose(&mut self, outlook: &Outlook<'_>) -> usize {
        let Outlook {
            geometry,
            settings,
            gear,
            wanted,
            now_ms,
            ..
        } = *outlook;
        let awake = geometry.awake(gear);
        let load_percent = self.averages.load_percent(slots::first(geometry.slots()));
        let round = core::mem::take(&mut self.round);
        let queues = slots::each(awake)
            .filter_map(|disk| self.queued.get(disk))
            .any(|queued| queued.lasts(settings));
        let overloaded = queues || self.averages.is_overloaded(awake, settings);
        for lower in geometry.gears() {
            let (Some(strained), Some(too_much_ms)) = (
                self.strained.get_mut(lower),
                self.too_much_ms.get_mut(lower),
            ) else {
                continue;
            };
            let limit_percent = u64::from(settings.up_percent) * outlook.width(lower);
            strained.update(
                round.busy_percent > limit_percent,
                round.elapsed_ms,
                settings,
            );
            if (overloaded && lower <= gear)
                || strained.lasts(settings)
                || !outlook.carries(lower, load_percent)
            {
                *too_much_ms = now_ms;
            }
        }
        if !overloaded {
            return if wanted > gear {
                wanted
            } else {
                self.lower_gear(outlook).unwrap_or(gear)
            };
        }
        self.learn(outlook);
        // Busy time cannot pass 100%, so behind a queue only the queue tells how much is asked.
        let demand_percent = if queues {
            round.in_flight_percent
        } else {
            load_percent
        };
        let enough = geometry
            .gears()
            .find(|&higher| higher > gear && outlook.carries(higher, demand_percent));
        let higher = enough.unwrap_or(geometry.disks()).max(wanted);
        if higher > wanted.max(gear) {
            self.raised = Some((higher, now_ms));
        }
        higher
    }

    /// Judges the last shift down, now that load undoes it.
    fn learn(&mut self, outlook: &Outlook<'_>) {
        let Some(downshift) = self.downshift.take() else {
            return;
        };
        let since = |ms| outlook.now_ms.saturating_sub(ms);
        let worthwhile_ms = outlook.worthwhile_ms();
        let undone = since(downshift.began_ms) < worthwhile_ms;
        // One short sleep may be chance. Two in a row are a pattern.
        let recurs = core::mem::replace(&mut self.undone, undone) && undone;
        self.patience_ms = match recurs {
            // A little longer than this calm; and if waiting was no help before, twice as long.
            true => (since(downshift.calm_since_ms) / 4 * 5)
                .max(2 * self.patience_ms)
                .min(2 * worthwhile_ms),
            false => 0,
        };
    }

    /// The lowest gear that a shift down to would pay.
    fn lower_gear(&mut self, outlook: &Outlook<'_>) -> Option<usize> {
        let Outlook {
            geometry,
            settings,
            gear,
            wanted,
            now_ms,
            ..
        } = *outlook;
        let calm_ms = |lower: usize| {
            now_ms.saturating_sub(self.too_much_ms.get(lower).copied().unwrap_or(now_ms))
        };
        let open = || {
            geometry.gears().filter(|&lower| {
                lower < gear && calm_ms(lower) > 0 && (outlook.cycles_left)(lower) > 0
            })
        };
        let under_way = open().find(|&lower| lower >= wanted);
        let least_ms = self
            .patience_ms
            .max(milliseconds(settings.medium_window_s) / 2);
        let Some(lower) = open().find(|&lower| calm_ms(lower) >= least_ms) else {
            return under_way;
        };
        let calm_ms = calm_ms(lower);
        // Under a steady load the averages only cross and recross.
        let falls = self.averages.is_calm(geometry.awake(gear), settings)
            || calm_ms >= milliseconds(settings.long_window_s);
        // A long drain has already shown what the load does in this gear.
        let raised_ms = self
            .raised
            .filter(|raised| raised.0 == gear)
            .map_or(0, |raised| now_ms.saturating_sub(raised.1));
        let settled = outlook.in_gear_ms.max(raised_ms) >= milliseconds(settings.medium_window_s);
        if lower >= wanted || !falls || !settled || now_ms < self.weigh_at_ms {
            return under_way;
        }
        let early_ms = outlook
            .break_even_ms(lower, (outlook.stale_bytes)(lower))
            .saturating_sub(calm_ms);
        if early_ms > 0 {
            self.weigh_at_ms =
                now_ms.saturating_add(early_ms.min(milliseconds(settings.short_window_s)));
            return under_way;
        }
        self.downshift = Some(Downshift {
            calm_since_ms: now_ms - calm_ms,
            began_ms: now_ms,
        });
        self.raised = None;
        Some(lower)
    }

    /// Whether a set that rests in its lowest gear should stop those disks too.
    pub fn parks(&self, outlook: &Outlook<'_>) -> bool {
        let after_ms = milliseconds(outlook.settings.park_after_s);
        after_ms > 0 && outlook.idle_ms >= after_ms && (outlook.cycles_left)(0) > 0
    }
}
