// SPDX-License-Identifier: GPL-2.0

//! Requests to the module.

use anyhow::{bail, Context, Result};
use std::{ffi::CStr, fs::File, io, os::fd::AsRawFd};

const DEVICE: &str = "/dev/paraid-control";
/// `_IOWR(0xB9, 1, [u64; 4])`
const CALL: u32 = 0xC020_B901;

/// An open control device. Leases taken through it end when it is dropped.
pub struct Control(File);

impl Control {
    pub fn open() -> Result<Self> {
        File::open(DEVICE).map(Self).with_context(|| {
            format!("cannot open {DEVICE}: load the paraid module, and run as root")
        })
    }

    /// Gives the reply, or fails with the module's reason.
    pub fn call(&self, words: &[&str]) -> Result<String> {
        let request = words.join(" ");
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
            (true, "") => Err(error).context("the module refused the request"),
            (true, reason) => bail!("{reason}"),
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
