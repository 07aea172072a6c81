// SPDX-License-Identifier: GPL-2.0

//! Follows a set's long operations, with a progress bar on a terminal.

use crate::set::{Fields, Set};
use crate::{control::Control, md::Array};
use anyhow::{bail, ensure, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use std::{thread, time::Duration};

const BAR: &str = "{msg} [{wide_bar}] {bytes}/{total_bytes}, {eta} left";
const POLL: Duration = Duration::from_millis(100);
/// How often a set may be seen at rest in another gear before it is given up on.
const PATIENCE_POLLS: u32 = 200;

enum Step {
    Done,
    /// This many bytes are left, of the most that were seen.
    Left(&'static str, u64),
}

fn follow(name: &str, mut look: impl FnMut(&Set) -> Result<Step>) -> Result<Set> {
    let control = Control::open()?;
    let bar = ProgressBar::new(0).with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.set_style(ProgressStyle::with_template(BAR)?.progress_chars("=> "));
    }
    let (mut phase, mut total) = ("", 0);
    loop {
        let set = Set::fetch_through(&control, name)?;
        let Step::Left(what, bytes) = look(&set)? else {
            return Ok(set);
        };
        if what != phase {
            (phase, total) = (what, 0);
            bar.reset();
            bar.set_message(what);
        }
        total = total.max(bytes);
        bar.set_length(total);
        bar.set_position(total - bytes);
        thread::sleep(POLL);
    }
}

fn work_left(set: &Set) -> Result<Step> {
    ensure!(
        !set.flag("stalled") || !(set.flag("syncing") || set.number("target") < set.top_gear()),
        "a bad sector keeps a replica or the journal from being made: let md repair the array, or replace the disk that the kernel log names"
    );
    let waking = set.disks().iter().any(|disk| disk["power"] == "waking");
    let bytes = set.number("stale_bytes") + set.number("journal_used_bytes");
    Ok(match set.flag("shifting") || set.flag("syncing") {
        true if waking => Step::Left("Waking disks", 0),
        true => Step::Left("Copying", bytes),
        false => Step::Done,
    })
}

/// Returns when the set is neither shifting nor syncing.
pub fn until_settled(name: &str) -> Result<Set> {
    follow(name, work_left)
}

/// What md must finish before the set may leave top gear, if anything.
fn md_work_left(set: &Set) -> Result<Option<Step>> {
    for array in Array::on(set) {
        let is_spare = |member| array.state_of(&member).contains("spare");
        let will_rebuild = array.read("array_state") != "read-auto"
            && array.read("sync_action") == "idle"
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
pub fn until_gear(name: &str, gear: u64) -> Result<()> {
    let mut patience = PATIENCE_POLLS;
    let look = |set: &Set| {
        if gear < set.top_gear() {
            if let Some(slot) = set.failed_slots().next() {
                bail!("slot {slot} has failed, so the set stays in top gear: see pdadm replace");
            }
            ensure!(
                set.lost_bytes() == 0,
                "some ranges are lost, so the set stays in top gear: see pdadm status"
            );
            ensure!(
                gear >= set.number("least_gear"),
                "gear {gear} would survive fewer lost disks than md now does: use gear {}",
                set["least_gear"]
            );
            if let Some(step) = set
                .flag("md_hold")
                .then(|| md_work_left(set))
                .transpose()?
                .flatten()
            {
                return Ok(step);
            }
        }
        match work_left(set)? {
            Step::Done if set.number("gear") != gear => {
                patience -= 1;
                ensure!(
                    patience > 0,
                    "{name} stays in gear {} (last shift: {}, leases: {}): see pdadm status",
                    set["gear"],
                    set.text("reason"),
                    set.number("leases")
                );
                Ok(Step::Left("Waiting to shift", 0))
            }
            step => {
                patience = PATIENCE_POLLS;
                Ok(step)
            }
        }
    };
    follow(name, look).map(drop)
}

pub fn until_scrubbed(name: &str) -> Result<Set> {
    follow(name, |set| {
        let is_hot = set.number("hot_bytes") > 0;
        let total = set.number(if is_hot {
            "hot_used_bytes"
        } else {
            "replica_bytes"
        });
        let left = total.saturating_sub(set.number("scrub_done_bytes"));
        if set.flag("scrubbing") {
            Ok(Step::Left("Scrubbing", left))
        } else {
            work_left(set)
        }
    })
}
