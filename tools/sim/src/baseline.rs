// SPDX-License-Identifier: GPL-2.0

//! md on plain disks: always on, or with an idle timer.

use crate::optimal::{Optimal, Work};
use crate::world::{Event, Outcome, World};
use crate::{md::Bio, setup::Setup, trace::Trace, units::SECOND};
use anyhow::Result;

/// Replays a trace, and calls `tick` once a period and at the end.
fn replay(
    trace: &Trace,
    setup: &Setup,
    period_ns: u64,
    mut tick: impl FnMut(&mut World<Bio>),
) -> Result<Outcome> {
    let mut world = World::new(trace, setup.raid, setup.profile);
    let mut tick_ns = period_ns;
    while !world.is_over() {
        match world.step(tick_ns) {
            Event::Done { disk, tag } => {
                world
                    .md
                    .complete(tag, world.now_ns, world.disks[disk].woke_ns)
            }
            Event::Deadline => {
                tick(&mut world);
                tick_ns += period_ns;
            }
            Event::Arrived(_) | Event::Other => {}
        }
        while let Some(bio) = world.md.outbox.pop_front() {
            world.send(&bio, bio);
        }
    }
    tick(&mut world);
    world.finish()
}

/// Always-on, and the best schedule of gears for the work that it did.
pub fn always_on_and_optimal(trace: &Trace, setup: &Setup) -> Result<[Outcome; 2]> {
    let mut optimal = Optimal::new(setup);
    let slot_ns = u64::from(setup.settings.short_window_s) * SECOND;
    let always_on = replay(trace, setup, slot_ns, |world| {
        let mut total = Work {
            elapsed_ns: world.now_ns,
            ..Work::default()
        };
        for meter in world.meters() {
            total.busy_ns += meter.busy_ns;
            total.ios += meter.ios;
            total.bytes += meter.read_bytes + meter.written_bytes;
        }
        optimal.extend_to(total);
    })?;
    Ok([always_on, optimal.finish()])
}

/// As hd-idle does: looks at each disk's counters ten times in a time-out, and stops it once they
/// have stood still for that long.
pub fn idle_timer(trace: &Trace, setup: &Setup) -> Result<Outcome> {
    let timeout_ns = u64::from(setup.idle_timeout_s) * SECOND;
    let mut seen = vec![(0, 0); setup.raid.disks];
    replay(trace, setup, (timeout_ns / 10).max(SECOND), |world| {
        for (disk, (ios, moved_ns)) in world.disks.iter_mut().zip(&mut seen) {
            let now = disk.meter(world.now_ns).ios;
            if now != *ios || disk.in_flight() > 0 {
                (*ios, *moved_ns) = (now, world.now_ns);
            } else if world.now_ns - *moved_ns >= timeout_ns {
                disk.stop(world.now_ns);
            }
        }
    })
}
