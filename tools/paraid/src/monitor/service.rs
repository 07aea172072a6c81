// SPDX-License-Identifier: GPL-2.0

//! Keeps one monitor running for each set. A lock on a file tells which process it is.

use crate::{sys, system::runtime};
use anyhow::{ensure, Context, Result};
use nix::fcntl::{fcntl, FcntlArg};
use nix::libc;
use nix::poll::{poll, PollFd, PollFlags};
use nix::sys::signal::{kill, Signal};
use nix::unistd::Pid;
use std::process::{Command, Stdio};
use std::{env, fs::File, os::fd::AsFd, path::Path, thread, time::Duration};

const GRACE_MS: u16 = 30_000;
const WHOLE_FILE: libc::flock = libc::flock {
    l_type: libc::F_WRLCK as _,
    l_whence: libc::SEEK_SET as _,
    l_start: 0,
    l_len: 0,
    l_pid: 0,
};

/// Makes this process the set's monitor for as long as the file is open, unless it has one.
pub fn register(name: &str) -> Result<Option<File>> {
    let file = runtime::open(name, "monitor")?;
    let locked = fcntl(&file, FcntlArg::F_SETLK(&WHOLE_FILE)).is_ok();
    Ok(locked.then_some(file))
}

pub fn process(name: &str) -> Option<Pid> {
    let file = File::open(runtime::path(name, "monitor")).ok()?;
    let mut lock = WHOLE_FILE;
    fcntl(&file, FcntlArg::F_GETLK(&mut lock)).ok()?;
    (lock.l_pid > 0).then_some(Pid::from_raw(lock.l_pid))
}

fn start_unit(name: &str) -> bool {
    let unit = format!("paraid-monitor@{name}.service");
    let mut systemctl = Command::new("systemctl");
    // At boot the unit may be ordered after our own caller.
    systemctl.args(["start", "--no-block", &unit]);
    Path::new("/run/systemd/system").exists()
        && systemctl
            .output()
            .is_ok_and(|output| output.status.success())
}

pub fn start(name: &str) -> Result<()> {
    if start_unit(name) {
        return Ok(());
    }
    let mut command = Command::new(env::current_exe()?);
    command.args(["monitor", name]).current_dir("/");
    command.stdin(Stdio::null()).stdout(Stdio::null());
    command.stderr(runtime::open(name, "log")?);
    let mut child = sys::process::detach(&mut command).spawn()?;
    while process(name).is_none() {
        let ended = child.try_wait()?.is_some();
        ensure!(
            !ended || process(name).is_some(),
            "it ended at once: see {}",
            runtime::path(name, "log").display()
        );
        thread::sleep(Duration::from_millis(20));
    }
    Ok(())
}

/// Returns when the monitor is gone, and its hold on the module with it.
pub fn stop(name: &str) -> Result<()> {
    let Some((pid, Ok(ended))) = process(name).map(|pid| (pid, sys::process::watch_process(pid)))
    else {
        return Ok(());
    };
    [Signal::SIGTERM, Signal::SIGKILL]
        .into_iter()
        .find(|&signal| {
            // It may be ending by itself.
            let _ = kill(pid, signal);
            poll(
                &mut [PollFd::new(ended.as_fd(), PollFlags::POLLIN)],
                GRACE_MS,
            ) == Ok(1)
        })
        .map(drop)
        .with_context(|| format!("the monitor, process {pid}, does not end"))
}
