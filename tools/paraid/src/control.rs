// SPDX-License-Identifier: GPL-2.0

//! Requests to the module.

use crate::{block::Device, sys};
use anyhow::{bail, ensure, Context, Result};
use nix::errno::Errno;
use paraid_engine::protocol::compr;
use paraid_engine::protocol::field::Field;
use paraid_engine::protocol::gears::request::Request;
use std::{ffi::CStr, fs::File, io};

pub const DEVICE: &str = "/dev/paraid-control";
const MAX_REQUEST_BYTES: usize = 4096;
pub(crate) const BAD_REPLY: &str =
    "the module's reply is malformed: is it of the same version as pdadm?";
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
    pub fn call(&self, request: &Request) -> Result<String> {
        self.send(&request.to_string())
    }

    /// The same, for a request of the compr mode.
    pub fn call_compr(&self, request: &compr::request::Request) -> Result<String> {
        self.send(&request.to_string())
    }

    fn send(&self, request: &str) -> Result<String> {
        ensure!(
            request.len() <= MAX_REQUEST_BYTES,
            "a request is limited to {MAX_REQUEST_BYTES} bytes: ask for less at a time"
        );
        let mut reply = vec![0u8; 64 << 10];
        let outcome = sys::control::call(&self.0, request.as_bytes(), &mut reply);
        let text = CStr::from_bytes_until_nul(&reply)?.to_str()?;
        match (outcome, text) {
            (Ok(()), _) => Ok(text.into()),
            (Err(Errno::EPERM), "") => bail!(NOT_ALLOWED),
            (Err(errno), "") => {
                Err(io::Error::from(errno)).context("the module refused the request")
            }
            (Err(_), reason) => bail!(with_paths(reason, device_path)),
        }
    }

    pub fn running_sets(&self) -> Result<Vec<String>> {
        Ok(self
            .call(&Request::List)?
            .lines()
            .map(String::from)
            .collect())
    }
}

fn device_path(number: &str) -> Option<String> {
    Some(Device::with_number(Field::parse(number)?)?.to_string())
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
