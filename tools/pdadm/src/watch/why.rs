// SPDX-License-Identifier: GPL-2.0

//! `pdadm why`

use super::summary::NONE_RUNNING;
use crate::quantity::duration;
use anyhow::Result;
use paraid::set::{Set, Status};
use paraid::why::{self, Offender, Wake};
use paraid::{disks::Disks, table};
use serde_json::{json, Value};
use std::time::UNIX_EPOCH;

/// How many causes get their remedies printed.
const WORST: usize = 5;

pub fn run(name: Option<&str>, as_json: bool) -> Result<()> {
    let (mut values, mut texts) = (Vec::new(), Vec::new());
    for set in Status::fetch_all(name)? {
        let wakes = why::wakes(&Set::open(set.name())?)?;
        let offenders = why::offenders(&set, &wakes);
        let out_of_cycles = why::out_of_cycles(&set);
        values.push(json!({
            "name": set.name(), "wakes": wakes, "offenders": offenders, "out_of_cycles": out_of_cycles,
        }));
        let now_s = UNIX_EPOCH.elapsed()?.as_secs();
        let mut lines = lines(set.name(), &wakes, &offenders, now_s);
        lines.extend(cycle_lines(&set, out_of_cycles));
        texts.push(lines.join("\n"));
    }
    match (as_json, name) {
        (true, Some(_)) => println!("{:#}", values[0]),
        (true, None) => println!("{:#}", Value::from(values)),
        (false, _) if texts.is_empty() => eprintln!("{NONE_RUNNING}"),
        (false, _) => println!("{}", texts.join("\n\n")),
    }
    Ok(())
}

/// Such as `0-3,5`.
fn slot_list(disks: Disks) -> String {
    let slots: Vec<_> = disks.slots().collect();
    let runs = slots
        .chunk_by(|low, high| low + 1 == *high)
        .map(|run| match run {
            [first, .., last] => format!("{first}-{last}"),
            _ => run[0].to_string(),
        });
    runs.collect::<Vec<_>>().join(",")
}

/// Names are quoted, so that none can pass for more than a name or steer the terminal.
fn cause(wake: &Wake) -> String {
    let mut text = why::cause(&wake.reason).to_owned();
    if let Some((process, pid)) = wake.process.as_ref().zip(wake.pid) {
        text += &format!(" by {process:?} ({pid})");
    }
    if let Some(file) = &wake.file {
        text += &format!(" of {file:?}");
    }
    text
}

fn cycle_lines(set: &Status, disks: Disks) -> Vec<String> {
    if disks == Disks::NONE {
        return Vec::new();
    }
    let setting = match set.settings.rated_cycles {
        0 => "cycles_per_day",
        _ => "rated_cycles",
    };
    vec![
        format!(
            "Slots {} stay awake: they have used their {} stops for the day.",
            slot_list(disks),
            set.settings.cycle_budget()
        ),
        format!(
            "  Mend what wakes them, or allow more: pdadm set {} {setting}=",
            set.name()
        ),
    ]
}

fn lines(name: &str, wakes: &[Wake], offenders: &[Offender], now_s: u64) -> Vec<String> {
    if wakes.is_empty() {
        return vec![format!("{name}: no disk has woken since the set started.")];
    }
    let row = |wake: &Wake| {
        let goes_on = if wake.still_up == Disks::NONE {
            ""
        } else {
            "+"
        };
        [
            duration(now_s.saturating_sub(wake.time)),
            slot_list(wake.disks),
            duration(wake.up_s) + goes_on,
            cause(wake),
        ]
    };
    let mut lines = vec![format!("{name}: the latest wakes")];
    lines.extend(table::lines(
        [">AGO", "DISKS", ">UP", "CAUSE"],
        wakes.iter().map(row),
    ));
    lines.push(String::new());
    for Offender {
        reason,
        process,
        wakes,
        disk_s,
        remedy,
    } in offenders.iter().take(WORST)
    {
        let by = process
            .as_ref()
            .map(|process| format!(" by {process:?}"))
            .unwrap_or_default();
        lines.push(format!(
            "{wakes} x {}{by}: {} of disk time",
            why::cause(reason),
            duration(*disk_s)
        ));
        lines.push(format!("  {remedy}"));
    }
    lines
}

#[test]
fn names_stay_text_and_the_worst_cause_comes_first() {
    let drain = Wake {
        time: 0,
        disks: Disks(0b101111),
        still_up: Disks::NONE,
        up_s: 10,
        reason: "drain".into(),
        process: None,
        pid: None,
        file: None,
    };
    let read = Wake {
        time: 3600,
        still_up: Disks(1),
        up_s: 600,
        reason: "read".into(),
        process: Some("a\x1b[2J".into()),
        pid: Some(7),
        file: Some("/x\ny".into()),
        ..drain.clone()
    };
    let wakes = [drain.clone(), drain, read];
    let lines = lines(
        "nas",
        &wakes,
        &why::offenders(&super::sample::sample(), &wakes),
        7200,
    );
    assert_eq!(lines[2], " 2h  0-3,5   10s  the scheduled drain");
    assert_eq!(
        lines[4],
        r#"60m  0-3,5  10m+  a read by "a\u{1b}[2J" (7) of "/x\ny""#
    );
    assert_eq!(lines[6], r#"1 x a read by "a\u{1b}[2J": 50m of disk time"#);
    assert_eq!(
        lines[8..],
        [
            "2 x the scheduled drain: 100s of disk time",
            "  Drain less often: pdadm set nas drain_age_s=3d"
        ]
    );
}
