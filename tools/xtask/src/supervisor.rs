// SPDX-License-Identifier: GPL-2.0

//! Runs QEMU within limits of time, and says how its guest ended.

use std::fmt;
use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use crate::{host, kernel_log, qemu, Result};

/// The file in the job folder where qemu/guest.sh leaves the script's exit status.
const STATUS: &str = "status";
const POLL_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    Exited(u8),
    Reset,
    Crashed,
    TimedOut,
    HungAtBoot,
}

impl fmt::Display for Ending {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exited(status) => write!(out, "the script exited with status {status}"),
            Self::Reset => write!(out, "the guest reset itself"),
            Self::Crashed => write!(out, "the guest crashed"),
            Self::TimedOut => write!(out, "the guest ran out of time"),
            Self::HungAtBoot => write!(out, "the guest hung while it booted"),
        }
    }
}

pub struct Outcome {
    pub ending: Ending,
    pub kernel_log: String,
}

#[derive(Clone, Copy)]
pub struct Limits {
    /// Until the guest is ready to load the module.
    pub boot: Duration,
    pub total: Option<Duration>,
}

/// Runs the guest whose job folder is `job`, and copies what its script prints to `output`.
///
/// Under multi-threaded emulation the kernel sometimes dies or hangs while it patches its own
/// text at boot. That is before the module is loaded or a disk is written, so it is tried again.
pub fn run_guest(
    qemu: &mut Command,
    job: &Path,
    limits: Limits,
    output: &mut dyn Write,
) -> Result<Outcome> {
    let outcome = attempt(qemu, job, limits, output)?;
    if kernel_log::booted(&outcome.kernel_log) {
        return Ok(outcome);
    }
    eprintln!("xtask: the guest did not boot; trying once more");
    // It may only have been slow, on a very busy host.
    let boot = 2 * limits.boot;
    attempt(qemu, job, Limits { boot, ..limits }, output)
}

fn attempt(
    qemu: &mut Command,
    job: &Path,
    limits: Limits,
    output: &mut dyn Write,
) -> Result<Outcome> {
    for name in [STATUS, qemu::OUTPUT, qemu::KERNEL_LOG] {
        File::create(job.join(name))?;
    }
    let read_log = || host::read_text(&job.join(qemu::KERNEL_LOG));
    let mut booted = false;
    let is_late = |elapsed| {
        booted = booted || read_log().is_ok_and(|log| kernel_log::booted(&log));
        (!booted && elapsed > limits.boot) || limits.total.is_some_and(|limit| elapsed > limit)
    };
    let finished = supervise(qemu, is_late, &job.join(qemu::OUTPUT), output)?;
    // Only a shell has no limit. QEMU was killed before it could restore that shell's terminal.
    if !finished && limits.total.is_none() && io::stdin().is_terminal() {
        host::run("stty", Command::new("stty").arg("sane"))?;
    }

    let kernel_log = read_log()?.replace('\r', "");
    let ending = if !finished && !booted {
        Ending::HungAtBoot
    } else if !finished {
        Ending::TimedOut
    } else if kernel_log::panicked(&kernel_log) {
        Ending::Crashed
    } else if let Ok(status) = host::read_text(&job.join(STATUS))?.trim().parse() {
        Ending::Exited(status)
    } else if kernel_log::booted(&kernel_log) {
        Ending::Reset
    } else {
        Ending::Crashed
    };
    Ok(Outcome { ending, kernel_log })
}

/// Runs QEMU and relays the file `printed`, until QEMU ends (true) or `is_late` says so (false).
pub fn supervise(
    qemu: &mut Command,
    is_late: impl FnMut(Duration) -> bool,
    printed: &Path,
    output: &mut dyn Write,
) -> Result<bool> {
    let mut printed = File::open(printed)?;
    let mut child = qemu.spawn()?;
    let finished = watch(&mut child, is_late, &mut printed, output);
    child.kill()?;
    child.wait()?;
    finished
}

fn watch(
    qemu: &mut Child,
    mut is_late: impl FnMut(Duration) -> bool,
    printed: &mut File,
    output: &mut dyn Write,
) -> Result<bool> {
    let start = Instant::now();
    loop {
        let status = qemu.try_wait()?;
        io::copy(printed, output)?;
        output.flush()?;
        match status {
            Some(status) if status.success() => return Ok(true),
            Some(status) => return Err(format!("QEMU failed ({status})").into()),
            None if is_late(start.elapsed()) => return Ok(false),
            None => std::thread::sleep(POLL_INTERVAL),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::host::Scratch;

    const BOOT: &str = "echo 'paraid-guest: booted' >>kernel.log";
    const PANIC: &str = "echo 'Kernel panic' >>kernel.log";
    const HANG: &str = "exec sleep 600";
    const WORK: &str = "echo worked >output; echo 7 >status";

    /// Runs a shell in QEMU's place. Gives the ending, the output and the number of attempts.
    fn run(first: &[&str], later: &[&str]) -> (Ending, String, usize) {
        let job = Scratch::new().unwrap();
        let (first, later) = (first.join(";"), later.join(";"));
        let script = format!(
            "if [ -e attempts ]; then echo >>attempts; {later}; else echo >attempts; {first}; fi"
        );
        let mut shell = Command::new("sh");
        shell.current_dir(job.path()).args(["-c", &script]);
        let limits = Limits {
            boot: Duration::from_secs(2),
            total: Some(Duration::from_secs(6)),
        };
        let mut output = Vec::new();
        let outcome = run_guest(&mut shell, job.path(), limits, &mut output).unwrap();
        let attempts = host::read_text(&job.path().join("attempts")).unwrap();
        let output = String::from_utf8(output).unwrap();
        (outcome.ending, output, attempts.len())
    }

    #[test]
    fn a_guest_that_dies_or_hangs_at_boot_is_tried_again() {
        for fault in [PANIC, HANG] {
            let start = Instant::now();
            let expected = (Ending::Exited(7), "worked\n".into(), 2);
            assert_eq!(run(&[fault], &[BOOT, WORK]), expected);
            assert!(start.elapsed() < Duration::from_secs(6));
        }
    }

    #[test]
    fn the_second_failure_to_boot_is_final() {
        assert_eq!(run(&[PANIC], &[PANIC]), (Ending::Crashed, "".into(), 2));
        assert_eq!(run(&[PANIC], &[HANG]), (Ending::HungAtBoot, "".into(), 2));
    }

    #[test]
    fn a_guest_that_has_booted_is_never_run_twice() {
        for (fault, ending) in [(PANIC, Ending::Crashed), (HANG, Ending::TimedOut)] {
            assert_eq!(run(&[BOOT, fault], &[BOOT, WORK]), (ending, "".into(), 1));
        }
    }

    #[test]
    fn the_limit_on_booting_does_not_bind_the_script() {
        let (ending, ..) = run(&[BOOT, "sleep 3", WORK], &[PANIC]);
        assert_eq!(ending, Ending::Exited(7));
    }
}
