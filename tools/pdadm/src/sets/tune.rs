// SPDX-License-Identifier: GPL-2.0

//! The commands that change how a running set behaves.

use anyhow::{bail, ensure, Result};
use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};
use paraid::set::Slot;
use paraid::{admin::tune, set::wait::Progress};
use paraid_engine::protocol::gears::request::parse_shift;
use paraid_engine::protocol::gears::status::Role;

const BAR: &str = "{msg} [{wide_bar}] {bytes}/{total_bytes}, {eta} left";

/// Runs an operation with a progress bar, if there is a terminal.
pub(super) fn with_bar<T>(operation: impl FnOnce(Progress) -> Result<T>) -> Result<T> {
    let bar = ProgressBar::new(0).with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.set_style(ProgressStyle::with_template(BAR)?.progress_chars("=> "));
    }
    let (mut phase, mut total) = ("", 0);
    operation(&mut |what, left| {
        if what != phase {
            (phase, total) = (what, 0);
            bar.reset();
            bar.set_message(what);
        }
        total = total.max(left);
        bar.set_length(total);
        bar.set_position(total - left);
    })
}

pub fn shift(name: &str, gear: &str, wait: bool) -> Result<()> {
    ensure!(!gear.contains(char::is_whitespace), "a gear is one word");
    let gear = parse_shift(gear)?;
    match wait {
        true => with_bar(|bar| tune::shift(name, gear, Some(bar))),
        false => tune::shift(name, gear, None),
    }
}

pub fn sync(name: &str) -> Result<()> {
    with_bar(|bar| tune::sync(name, bar)).map(drop)
}

pub fn scrub(name: &str) -> Result<()> {
    let set = with_bar(|bar| tune::scrub(name, bar))?;
    println!(
        "Scrubbed {} of {name}: {} repaired.",
        HumanBytes(set.scrub_done_bytes),
        set.scrub_repaired
    );
    if let Some(slot) = set.failed_slots().next() {
        bail!("slot {slot} has failed, so not every copy was compared: see pdadm replace");
    }
    Ok(())
}

pub fn regear(
    name: &str,
    gears: &[usize],
    replica_permille: Option<u16>,
    journal_mib: Option<u32>,
) -> Result<()> {
    let [before, after] =
        with_bar(|bar| tune::regear(name, gears, replica_permille, journal_mib, bar))?;
    println!("{name} has gears {}.", after.gear_list());
    super::grow::show_growth(&before, &after);
    Ok(())
}

pub fn rotate(name: &str) -> Result<()> {
    let set = with_bar(|bar| tune::rotate(name, bar))?;
    let hosts = set.disks.iter().filter(|disk| disk.role == Role::Host);
    let hosts: Vec<_> = hosts.filter_map(Slot::path).collect();
    println!("These now stay awake: {}", hosts.join(" "));
    Ok(())
}
