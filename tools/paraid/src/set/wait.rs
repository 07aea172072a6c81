// SPDX-License-Identifier: GPL-2.0

//! Follows a set's long operations.

use super::{arrays, client::Set, status::Status};
use crate::md::{ArrayState, MemberFlag};
use anyhow::{bail, ensure, Result};
use paraid_engine::protocol::gears::status::{Condition, Power};
use paraid_engine::Error;
use std::{thread, time::Duration};

const POLL: Duration = Duration::from_millis(100);
/// How often a set may be seen at rest in another gear before it is given up on.
const PATIENCE_POLLS: u32 = 200;

/// Is told what is being waited for, and how many bytes of it are left.
pub type Progress<'a> = &'a mut dyn FnMut(&'static str, u64);

enum Step {
    Done,
    Left(&'static str, u64),
}

fn follow(
    client: &Set,
    progress: Progress,
    mut look: impl FnMut(&Status) -> Result<Step>,
) -> Result<Status> {
    loop {
        let set = client.status()?;
        let Step::Left(what, bytes) = look(&set)? else {
            return Ok(set);
        };
        progress(what, bytes);
        thread::sleep(POLL);
    }
}

fn work_left(set: &Status) -> Result<Step> {
    ensure!(
        set.volume_state() != Condition::Stalled,
        Error::VolumeBehind
    );
    ensure!(
        !set.stalled || !(set.syncing || set.target < set.top_gear()),
        "a bad sector keeps a replica or the journal from being made: let md repair the array, or replace the disk that the kernel log names"
    );
    let waking = set.disks.iter().any(|disk| disk.power == Power::Waking);
    let bytes = set.stale_bytes + set.journal_used_bytes;
    Ok(match set.shifting || set.syncing {
        true if waking => Step::Left("Waking disks", 0),
        true => Step::Left("Copying", bytes),
        false => Step::Done,
    })
}

/// Returns when the set is neither shifting nor syncing.
pub fn until_settled(client: &Set, progress: Progress) -> Result<Status> {
    follow(client, progress, work_left)
}

/// What md must finish before the set may leave top gear, if anything.
fn md_work_left(set: &Status) -> Result<Option<Step>> {
    for array in arrays::on(set) {
        let is_spare = |member| array.has_flag(&member, MemberFlag::Spare);
        let will_rebuild = array.state() != Some(ArrayState::ReadAuto)
            && !array.is_frozen()
            && set.members().any(is_spare);
        if array.activity().is_some() {
            let (done, total) = array.progress().unwrap_or_default();
            return Ok(Some(Step::Left(
                "Waiting for md",
                total.saturating_sub(done) * 512,
            )));
        }
        ensure!(
            will_rebuild || !array.is_degraded(),
            "{} is degraded, so the set stays in top gear: rebuild it first",
            array.0
        );
    }
    Ok(None)
}

/// Returns when the set rests in `gear`, or fails if it will not get there.
pub fn until_gear(client: &Set, gear: u64, progress: Progress) -> Result<()> {
    let name = client.name();
    let mut patience = PATIENCE_POLLS;
    let look = |set: &Status| {
        if gear < set.top_gear() {
            if let Some(slot) = set.failed_slots().next() {
                bail!("slot {slot} has failed, so the set stays in top gear: see pdadm replace");
            }
            ensure!(
                set.lost_bytes() + set.volume_lost_bytes() == 0,
                "some ranges are lost, so the set stays in top gear: see pdadm status"
            );
            ensure!(
                set.volume.is_none() || set.volume_device().is_some(),
                "the volume is not running, so the set stays in top gear: see pdadm volume start"
            );
            if let Some(slot) = set.disks.iter().position(|disk| disk.successor.is_some()) {
                bail!(Error::Copying { slot });
            }
            let least = set.least_gear.unwrap_or(0);
            ensure!(
                gear >= least,
                "gear {gear} would survive fewer lost disks than md now does: use gear {least}"
            );
            if let Some(step) = set
                .md_hold
                .then(|| md_work_left(set))
                .transpose()?
                .flatten()
            {
                return Ok(step);
            }
        }
        match work_left(set)? {
            Step::Done if set.gear != gear => {
                patience -= 1;
                ensure!(
                    patience > 0,
                    "{name} stays in gear {} (last shift: {}, leases: {}): see pdadm status",
                    set.gear,
                    set.reason.as_str(),
                    set.leases
                );
                Ok(Step::Left("Waiting to shift", 0))
            }
            step => {
                patience = PATIENCE_POLLS;
                Ok(step)
            }
        }
    };
    follow(client, progress, look).map(drop)
}

pub fn until_scrubbed(client: &Set, progress: Progress) -> Result<Status> {
    follow(client, progress, |set| {
        let total = if set.hot_bytes > 0 {
            set.hot_used_bytes
        } else {
            set.replica_bytes
        };
        let left = total.saturating_sub(set.scrub_done_bytes);
        if set.scrubbing {
            Ok(Step::Left("Scrubbing", left))
        } else {
            work_left(set)
        }
    })
}
