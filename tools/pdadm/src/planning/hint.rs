// SPDX-License-Identifier: GPL-2.0

//! `pdadm hint`

use anyhow::{ensure, Result};
use clap::ArgGroup;
use paraid::hint::{Gear, Hint, Hints, Lease, Window};
use paraid::units;
use std::process::{Command, ExitCode};
use std::{ffi::OsString, os::unix::process::ExitStatusExt, time::Duration};

const DAYS: [&str; 7] = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];
const EVERY_DAY: u8 = 0x7F;

#[derive(clap::Args)]
#[group(skip)]
#[command(
    after_help = "Examples:\n  pdadm hint nas --gear top -- rsync -a /srv backup:\n  pdadm hint nas --gear top --daily 02:00 --for 2h --days mon-fri"
)]
#[command(group = ArgGroup::new("what").required(true).multiple(true))]
#[command(group = ArgGroup::new("lease").multiple(true).conflicts_with_all(["daily", "list", "remove"]))]
pub struct Args {
    name: String,
    /// Be in at least this gear: a number of disks, or `top`
    #[arg(long, group = "what")]
    gear: Option<Gear>,
    /// Spin these disks up
    #[arg(long, groups = ["what", "lease"], value_delimiter = ',', value_name = "SLOTS")]
    up: Vec<usize>,
    /// Let these disks stop at once
    #[arg(long, groups = ["what", "lease"], value_delimiter = ',', value_name = "SLOTS")]
    down: Vec<usize>,
    /// Let these disks turn slowly, if they can
    #[arg(long, groups = ["what", "lease"], value_delimiter = ',', value_name = "SLOTS")]
    slow: Vec<usize>,
    /// From this long from now. A command starts at once
    #[arg(long = "in", group = "lease", value_parser = units::duration, value_name = "TIME")]
    start_in: Option<Duration>,
    /// For this long [default: until the command ends, or pdadm is stopped]
    #[arg(long = "for", value_parser = units::duration, value_name = "TIME")]
    length: Option<Duration>,
    /// Start the command without waiting for the disks
    #[arg(long, requires = "command")]
    no_wait: bool,
    /// Store a window that recurs at this time, in UTC
    #[arg(long, requires_all = ["gear", "length"], value_parser = minute, value_name = "HH:MM")]
    daily: Option<u32>,
    /// The window's days, in UTC, such as mon-fri,sun [default: all]
    #[arg(long, requires = "daily", value_parser = weekdays)]
    days: Option<u8>,
    /// Show the stored windows
    #[arg(long, group = "what", conflicts_with_all = ["gear", "length", "remove"])]
    list: bool,
    /// With --list
    #[arg(long, conflicts_with_all = ["gear", "lease", "remove"])]
    json: bool,
    /// Remove the window that --list gives this number
    #[arg(long, group = "what", conflicts_with_all = ["gear", "length"], value_name = "NUMBER")]
    remove: Option<usize>,
    /// Hold the hints while this runs
    #[arg(last = true, group = "lease")]
    command: Vec<OsString>,
}

fn minute(text: &str) -> Result<u32, &'static str> {
    match text
        .split_once(':')
        .map(|(h, m)| (h.parse::<u32>(), m.parse::<u32>()))
    {
        Some((Ok(hour @ 0..24), Ok(minute @ 0..60))) => Ok(hour * 60 + minute),
        _ => Err("write a time of day from 00:00 to 23:59"),
    }
}

fn weekdays(text: &str) -> Result<u8, String> {
    let day = |name: &str| {
        let day = DAYS
            .iter()
            .position(|day| name.trim().eq_ignore_ascii_case(day));
        day.ok_or(format!("{name:?} is not one of {}", DAYS.join(", ")))
    };
    text.split(',').try_fold(0, |mask, part| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        let (first, last) = (day(first)?, day(last)?);
        let days = first..=first + (last + 7 - first) % 7;
        Ok(days.fold(mask, |mask, day| mask | (1 << (day % 7))))
    })
}

pub fn run(args: &Args) -> Result<ExitCode> {
    ensure!(args.length != Some(Duration::ZERO), "--for must be above 0");
    let hints = Hints::open(&args.name)?;
    if !args.list && args.remove.is_none() && args.daily.is_none() {
        return lease(args, &hints);
    }
    if let Some(number) = args.remove {
        hints.remove_window(number)?;
    } else if let (Some(start_minute), Some(length), Some(gear)) =
        (args.daily, args.length, args.gear)
    {
        let minutes = length.as_millis().div_ceil(60_000);
        ensure!(minutes <= 24 * 60, "a window lasts at most 24h");
        let window = Window {
            start_minute,
            minutes: minutes as u32,
            gear,
            weekdays: args.days.unwrap_or(EVERY_DAY),
        };
        hints.add_window(window)?;
    }
    show(&hints.windows()?, args.json);
    Ok(ExitCode::SUCCESS)
}

fn show(windows: &[Window], json: bool) {
    if json {
        return println!("{:#}", serde_json::json!(windows));
    }
    for (number, window) in windows.iter().enumerate() {
        let days = (0..7).filter(|day| (window.weekdays >> day) & 1 == 1);
        println!(
            "{number}: gear {} from {:02}:{:02} UTC for {} min on {}",
            window.gear,
            window.start_minute / 60,
            window.start_minute % 60,
            window.minutes,
            days.map(|day| DAYS[day]).collect::<Vec<_>>().join(",")
        );
    }
}

fn lease(args: &Args, hints: &Hints) -> Result<ExitCode> {
    let mut slots = [&args.up[..], &args.down, &args.slow].concat();
    slots.sort_unstable();
    ensure!(
        slots.windows(2).all(|pair| pair[0] != pair[1]),
        "a disk is named twice"
    );
    let wanted: Vec<_> = (args.gear.map(Hint::Gear).into_iter())
        .chain(args.up.iter().copied().map(Hint::Up))
        .chain(args.down.iter().copied().map(Hint::Down))
        .chain(args.slow.iter().copied().map(Hint::Slow))
        .collect();
    let lease = Lease::take(
        hints,
        wanted,
        args.start_in.unwrap_or_default(),
        args.length,
    )?;
    let Some((program, arguments)) = args.command.split_first() else {
        lease.hold();
        // A lease with no length ends only if it cannot be renewed.
        return Ok(ExitCode::from(u8::from(args.length.is_none())));
    };
    let status = lease.run(Command::new(program).args(arguments), !args.no_wait)?;
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    Ok(ExitCode::from(code.unwrap_or(1) as u8))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_times_and_days() {
        assert_eq!(minute("02:30"), Ok(150));
        assert!(minute("24:00").is_err() && minute("2").is_err());
        assert_eq!(weekdays("Mon-fri"), Ok(0b001_1111));
        assert_eq!(weekdays("sat-mon, wed"), Ok(0b110_0101));
        assert!(weekdays("mon,").is_err());
    }
}
