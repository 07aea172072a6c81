// SPDX-License-Identifier: GPL-2.0

//! Makes the links in /dev that name members and compr devices.

use super::{device::Device, udev};
use anyhow::{Context, Result};
use std::path::{Path, PathBuf};
use std::{fs, io, os::unix::fs::symlink};

/// udev deletes a link when it hears that the last device of that name has gone, even if the link
/// has been made again since. So udev catches up first.
pub fn make(links: &[(PathBuf, Device)]) -> Result<()> {
    udev::await_devices(&links.iter().map(|(_, device)| device).collect::<Vec<_>>());
    links.iter().try_for_each(|(path, device)| {
        // udev also removes a folder that it has emptied.
        put(path, device)
            .or_else(|_| put(path, device))
            .with_context(|| format!("cannot make {}, but {device} is there", path.display()))
    })
}

/// udev may be making the same link, so it is put in place in one step.
fn put(path: &Path, device: &Device) -> io::Result<()> {
    let folder = path.parent().unwrap_or(path);
    let below_dev = folder.iter().skip(2).count();
    let draft = folder.join(format!(".{}", std::process::id()));
    fs::create_dir_all(folder)?;
    symlink("../".repeat(below_dev) + &device.0, &draft)?;
    fs::rename(draft, path)
}
