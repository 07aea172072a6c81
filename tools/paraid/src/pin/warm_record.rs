// SPDX-License-Identifier: GPL-2.0

//! What the last walk of a set's file systems saw, and whether the next one is due.

use crate::set::{arrays, Status};
use anyhow::{Context, Result};
use nix::sys::statvfs::statvfs;
use nix::time::{clock_gettime, ClockId};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, time::Duration};

/// Each set's file there is as old as its last walk.
const FOLDER: &str = "/var/lib/paraid/warmed";
/// Less than this is never taken for a scan, and enters the zone as it is written.
const IMPORT_BYTES: u64 = 8 << 20;
/// Walks for new files, and those that fail, take a small share of the time.
pub const REST_FACTOR: u32 = 50;
const LEAST_REST: Duration = Duration::from_secs(600);

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Record {
    /// By the file systems' identities.
    used_bytes: BTreeMap<u64, u64>,
    /// Of the arrays. A reshape moves everything.
    shapes: Vec<String>,
    took: Duration,
}

pub(super) fn mount_points(set: &Status) -> Vec<PathBuf> {
    let devices = arrays::on(set)
        .into_iter()
        .flat_map(|array| array.0.stack());
    let mut points: Vec<_> = devices
        .filter_map(|device| device.mount_point())
        .map(PathBuf::from)
        .collect();
    points.sort();
    points.dedup();
    points
}

fn path(set: &Status) -> PathBuf {
    Path::new(FOLDER).join(set.uuid.to_string())
}

impl Record {
    /// For a walk that begins now.
    pub(super) fn of(set: &Status) -> Self {
        let known = mount_points(set)
            .into_iter()
            .filter_map(|point| statvfs(&point).ok());
        let used_bytes = known.map(|facts| {
            let blocks = facts.blocks().saturating_sub(facts.blocks_free());
            (facts.filesystem_id(), blocks * facts.fragment_size())
        });
        let shapes = arrays::on(set).into_iter().map(|array| {
            ["level", "raid_disks", "chunk_size", "layout"]
                .map(|name| array.read(name))
                .join(" ")
        });
        Self {
            used_bytes: used_bytes.collect(),
            shapes: shapes.collect(),
            took: Duration::ZERO,
        }
    }

    pub(super) fn store(self, set: &Status, took: Duration) -> Result<()> {
        let text = serde_json::to_vec(&Self { took, ..self })?;
        fs::create_dir_all(FOLDER)
            .and_then(|()| fs::write(path(set), text))
            .with_context(|| format!("cannot record the walk in {FOLDER}"))
    }

    /// The last one, and its age.
    fn load(set: &Status) -> Option<(Self, Duration)> {
        let age = path(set).metadata().ok()?.modified().ok()?.elapsed().ok()?;
        let record = serde_json::from_slice(&fs::read(path(set)).ok()?).ok()?;
        Some((record, age))
    }

    fn is_outdated_by(&self, now: &Self, age: Duration, zone: &Zone) -> bool {
        let changes = now.used_bytes.iter().map(|(identity, &bytes)| {
            let before = self.used_bytes.get(identity);
            before.map(|before| before.abs_diff(bytes))
        });
        let Some(changed_bytes) = changes.sum::<Option<u64>>() else {
            return true;
        };
        let is_rested = age >= self.took.saturating_mul(REST_FACTOR).max(LEAST_REST);
        age >= zone.most_age
            || self.shapes != now.shapes
            || (zone.is_mostly_unfilled && age > zone.uptime)
            || (zone.is_in_top_gear && is_rested && changed_bytes >= IMPORT_BYTES)
    }
}

/// What bears on a walk, beside the file systems.
#[derive(Clone, Copy)]
struct Zone {
    most_age: Duration,
    /// As after a crash with the disks awake.
    is_mostly_unfilled: bool,
    uptime: Duration,
    /// A walk drains the volume, so one for new files waits until that happens anyway.
    is_in_top_gear: bool,
}

/// Whether the zone may lack much of what a walk would bring in.
pub fn is_due(set: &Status) -> bool {
    let zone = Zone {
        most_age: Duration::from_secs(set.settings.warm_age_s.into()),
        is_mostly_unfilled: set.stale_bytes > set.hot_used_bytes / 2,
        uptime: clock_gettime(ClockId::CLOCK_BOOTTIME).map_or(Duration::MAX, Duration::from),
        is_in_top_gear: set.gear.max(set.target) == set.top_gear(),
    };
    if set.hot_bytes == 0 || zone.most_age.is_zero() {
        return false;
    }
    let now = Record::of(set);
    !now.used_bytes.is_empty()
        && Record::load(set).is_none_or(|(last, age)| last.is_outdated_by(&now, age, &zone))
}

#[test]
fn a_walk_is_due_after_a_reshape_a_crash_an_import_or_a_long_time() {
    let hours = |count: u64| Duration::from_secs(count * 3600);
    let seen = |identity, mib: u64, shape: &str| Record {
        used_bytes: [(identity, mib << 20)].into(),
        shapes: vec![shape.into()],
        took: Duration::from_secs(300),
    };
    let asleep = Zone {
        most_age: hours(100),
        is_mostly_unfilled: false,
        uptime: hours(2),
        is_in_top_gear: false,
    };
    let draining = Zone {
        is_in_top_gear: true,
        ..asleep
    };
    let unfilled = Zone {
        is_mostly_unfilled: true,
        ..asleep
    };
    let last = seen(1, 50, "raid5 3");
    for (case, now, age, zone, is_due) in [
        ("unchanged", last.clone(), 99, draining, false),
        ("old", last.clone(), 100, asleep, true),
        ("another", seen(2, 50, "raid5 3"), 0, asleep, true),
        ("reshaped", seen(1, 50, "raid5 4"), 0, asleep, true),
        ("crashed", last.clone(), 3, unfilled, true),
        ("walked since the crash", last.clone(), 1, unfilled, false),
        ("imported", seen(1, 58, "raid5 3"), 5, draining, true),
        ("little", seen(1, 57, "raid5 3"), 5, draining, false),
        ("too soon", seen(1, 58, "raid5 3"), 4, draining, false),
        ("journalled", seen(1, 58, "raid5 3"), 5, asleep, false),
    ] {
        let found = last.is_outdated_by(&now, hours(age), &zone);
        assert_eq!(found, is_due, "{case}");
    }
}
