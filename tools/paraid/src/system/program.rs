// SPDX-License-Identifier: GPL-2.0

//! Runs the system's programs.

use anyhow::{ensure, Context, Result};
use std::process::{Command, Stdio};
use std::{env, ffi::OsStr};

/// Gives what the program prints. If it fails, its words are the error.
pub fn run(name: &str, arguments: &[impl AsRef<OsStr>]) -> Result<String> {
    // udev sets no PATH, and an ordinary user's lacks these folders.
    let mut folders = env::var_os("PATH").unwrap_or("/usr/bin:/bin".into());
    folders.push(":/usr/sbin:/sbin");
    let mut command = Command::new(name);
    command.args(arguments).env("PATH", folders);
    let output = command.stdin(Stdio::null()).output();
    let output = output.with_context(|| format!("cannot run {name}: install it"))?;
    let words = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{}", words.trim());
    Ok(String::from_utf8_lossy(&output.stdout).into())
}
