// SPDX-License-Identifier: GPL-2.0

//! Runs commands, and keeps the record of a seed that is shown if it fails or hangs.

use std::fs::{self, File};
use std::process::{self, Command, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use crate::Result;

/// It only ends a test that has already failed.
const HANG_LIMIT: Duration = Duration::from_secs(90);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

fn text() -> MutexGuard<'static, String> {
    static TEXT: Mutex<String> = Mutex::new(String::new());
    TEXT.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Each line starts with the guest's uptime, to match it with the kernel's log.
pub fn note(line: impl AsRef<str>) {
    let times = fs::read_to_string("/proc/uptime").unwrap_or_default();
    let uptime = times.split(' ').next().unwrap_or_default();
    *text() += &format!("{uptime:>7} {}\n", line.as_ref());
}

pub fn take() -> String {
    std::mem::take(&mut text())
}

/// Resets the guest when nothing has been noted for a long time.
pub fn watch_for_hangs() {
    thread::spawn(|| {
        let (mut seen, mut since) = (String::new(), Instant::now());
        while since.elapsed() < HANG_LIMIT {
            thread::sleep(Duration::from_secs(1));
            let text = text();
            if *text != seen {
                (seen, since) = (text.clone(), Instant::now());
            }
        }
        let arrays = fs::read_to_string("/proc/mdstat").unwrap_or_default();
        println!("{seen}{arrays}FAIL  the last step hangs");
        let _ = nix::sys::termios::tcdrain(std::io::stdout());
        // A process cannot end while its request hangs in the kernel.
        let _ = fs::write("/proc/sysrq-trigger", "b");
        process::exit(1);
    });
}

pub fn wait_until(mut holds: impl FnMut() -> Result<bool>) -> Result {
    while !holds()? {
        thread::sleep(POLL_INTERVAL);
    }
    Ok(())
}

/// Runs a command and notes it. What it prints is the result, or the error.
pub fn run(line: &str) -> Result<String> {
    note(format!("    $ {line}"));
    let outcome = run_quietly(line);
    let printed = outcome
        .as_ref()
        .map_or_else(|it| it.to_string(), String::clone);
    printed
        .lines()
        .for_each(|line| note(format!("      {line}")));
    outcome
}

pub fn run_quietly(line: &str) -> Result<String> {
    // Not a pipe, which mdadm's background process would keep open.
    let path = std::env::temp_dir().join("differential-output");
    let file = File::create_new(&path)?;
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap_or_default());
    command.args(words).stdin(Stdio::null());
    let status = command.stdout(file.try_clone()?).stderr(file).status();
    let printed = fs::read_to_string(&path)?;
    fs::remove_file(path)?;
    match status?.success() {
        true => Ok(printed),
        false => Err(format!("`{line}` failed: {}", printed.trim()).into()),
    }
}
