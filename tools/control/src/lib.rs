// SPDX-License-Identifier: GPL-2.0

//! Requests to the module.

use anyhow::{bail, ensure, Context, Result};
use std::{ffi::CStr, fs, fs::File, io, os::fd::AsRawFd};

pub const DEVICE: &str = "/dev/paraid-control";
/// `_IOWR(0xB9, 1, [u64; 4])`
const CALL: u32 = 0xC020_B901;
const MAX_REQUEST_BYTES: usize = 4096;
const NOT_ALLOWED: &str = "control needs CAP_SYS_ADMIN: run as root";

/// An open control device. Leases taken through it end when it is dropped.
pub struct Control(File);

impl Control {
    pub fn open() -> Result<Self> {
        match File::open(DEVICE) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => bail!(NOT_ALLOWED),
            opened => opened
                .map(Self)
                .with_context(|| format!("cannot open {DEVICE}: load the paraid module")),
        }
    }

    /// Gives the reply, or fails with the module's reason.
    pub fn call(&self, words: &[&str]) -> Result<String> {
        let request = words.join(" ");
        ensure!(
            request.len() <= MAX_REQUEST_BYTES,
            "a request is limited to {MAX_REQUEST_BYTES} bytes: ask for less at a time"
        );
        let mut reply = vec![0u8; 64 << 10];
        let argument = [
            request.as_ptr() as u64,
            request.len() as u64,
            reply.as_mut_ptr() as u64,
            reply.len() as u64,
        ];
        // SAFETY: The argument describes two buffers that outlive the call.
        let failed = unsafe { libc::ioctl(self.0.as_raw_fd(), CALL as _, &argument) } < 0;
        let error = io::Error::last_os_error();
        let text = CStr::from_bytes_until_nul(&reply)?.to_str()?;
        match (failed, text) {
            (false, _) => Ok(text.into()),
            (true, "") if error.raw_os_error() == Some(libc::EPERM) => bail!(NOT_ALLOWED),
            (true, "") => Err(error).context("the module refused the request"),
            (true, reason) => bail!(with_paths(reason, device_path)),
        }
    }
}

/// Makes one request.
pub fn call(words: &[&str]) -> Result<String> {
    Control::open()?.call(words)
}

pub fn running_sets() -> Result<Vec<String>> {
    Ok(call(&["list"])?.lines().map(String::from).collect())
}

/// The node of the block device `major:minor`, if there is such a device.
pub fn device_path(number: &str) -> Option<String> {
    let link = fs::read_link(format!("/sys/dev/block/{number}")).ok()?;
    let name = link.file_name()?.to_str()?;
    Some(format!("/dev/{}", name.replace('!', "/")))
}

/// The module knows disks only by number.
fn with_paths(reason: &str, path_of: impl Fn(&str) -> Option<String>) -> String {
    let mut parts = reason.split("device ");
    let mut text = parts.next().unwrap_or("").to_owned();
    for part in parts {
        let end = part.find(|c: char| !c.is_ascii_digit() && c != ':');
        let number = part[..end.unwrap_or(part.len())].trim_end_matches(':');
        match path_of(number).filter(|_| number.contains(':')) {
            Some(path) => text.extend([&path, &part[number.len()..]]),
            None => text.extend(["device ", part]),
        }
    }
    text
}

#[test]
fn known_device_numbers_become_paths() {
    let known = |number: &str| (number == "8:16").then(|| "/dev/sdb".to_owned());
    assert_eq!(
        with_paths("device 8:16: no device here, nor device 8:160", known),
        "/dev/sdb: no device here, nor device 8:160"
    );
}
