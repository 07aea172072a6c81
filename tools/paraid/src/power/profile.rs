// SPDX-License-Identifier: GPL-2.0

//! What a model of disk costs in power and in time.

use crate::text;
use anyhow::{bail, ensure, Context, Result};
use std::{fs::File, io::Read, path::Path};

pub const JOULES_PER_KWH: f64 = 3.6e6;
const MAX_FILE_BYTES: u64 = 64 << 10;

/// One model of disk. Each name ends in its unit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Profile {
    pub active_w: f64,
    pub idle_w: f64,
    pub standby_w: f64,
    pub spin_up_s: f64,
    pub spin_up_j: f64,
    pub spin_down_s: f64,
    pub spin_down_j: f64,
    /// The mean seek and rotational delay.
    pub access_ms: f64,
    /// In millions of bytes.
    pub transfer_mb_s: f64,
}

impl Profile {
    /// Seagate Constellation ES.3, 4 TB. The watts are the manual's; times and rate are assumed.
    pub const ES3: Self = Self {
        active_w: 11.9,
        idle_w: 8.0,
        standby_w: 1.2,
        spin_up_s: 15.0,
        spin_up_j: 435.0,
        spin_down_s: 0.0,
        spin_down_j: 0.0,
        access_ms: 12.7,
        transfer_mb_s: 175.0,
    };

    /// IBM Ultrastar 36Z15.
    pub const ULTRASTAR_36Z15: Self = Self {
        active_w: 13.5,
        idle_w: 10.2,
        standby_w: 2.5,
        spin_up_s: 10.9,
        spin_up_j: 135.0,
        spin_down_s: 1.5,
        spin_down_j: 13.0,
        access_ms: 5.4,
        transfer_mb_s: 55.0,
    };

    /// A SATA SSD with no low-power state. Every figure is assumed.
    pub const SSD: Self = Self {
        active_w: 3.0,
        idle_w: 0.5,
        standby_w: 0.5,
        spin_up_s: 0.0,
        spin_up_j: 0.0,
        spin_down_s: 0.0,
        spin_down_j: 0.0,
        access_ms: 0.1,
        transfer_mb_s: 500.0,
    };

    /// The built-in profile of this name, or else the one in this file.
    pub fn load(name_or_path: impl AsRef<Path>) -> Result<Self> {
        let path = name_or_path.as_ref();
        match path.to_str().map(str::to_ascii_lowercase).as_deref() {
            Some("es3") => return Ok(Self::ES3),
            Some("36z15") => return Ok(Self::ULTRASTAR_36Z15),
            Some("ssd") => return Ok(Self::SSD),
            _ => {}
        }
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
            .with_context(|| {
                format!("profile {path:?} is not es3, 36z15, ssd or a readable file")
            })?;
        ensure!(
            bytes.len() as u64 <= MAX_FILE_BYTES,
            "profile {path:?} is over 64 KiB: a profile is a few lines of KEY = NUMBER"
        );
        let text = text::decode(&bytes);
        ensure!(
            !text.contains('\0'),
            "profile {path:?} is binary: save it as UTF-8"
        );
        Self::parse(&text).with_context(|| format!("profile {path:?}"))
    }

    /// Reads lines of `KEY = NUMBER`, in which `#` starts a comment.
    pub fn parse(text: &str) -> Result<Self> {
        let mut fields = [
            ("active_w", 0.001..=1e3, None),
            ("idle_w", 0.001..=1e3, None),
            ("standby_w", 0.0..=1e3, None),
            ("spin_up_s", 0.0..=80.0, None),
            ("spin_up_j", 0.0..=1e5, None),
            ("spin_down_s", 0.0..=80.0, None),
            ("spin_down_j", 0.0..=1e5, None),
            ("access_ms", 0.0..=1e3, None),
            ("transfer_mb_s", 0.1..=1e6, None),
        ];
        let keys = fields.each_ref().map(|field| field.0).join(", ");
        for (number, line) in text::statements(text) {
            let is_gap = |c: char| c == '=' || c == ':' || c.is_whitespace();
            let (key, value) = line.split_once(is_gap).unwrap_or((line, ""));
            let value = value.trim_start_matches(is_gap);
            let Some((key, range, slot)) =
                fields.iter_mut().find(|f| f.0.eq_ignore_ascii_case(key))
            else {
                bail!("line {number}: {key:?} is not one of {keys}");
            };
            ensure!(slot.is_none(), "line {number}: {key} is given twice");
            *slot = value.parse().ok().filter(|value| range.contains(value));
            ensure!(
                slot.is_some(),
                "line {number}: {key} is {value:?}: write a number from {} to {}, as in 1.5",
                range.start(),
                range.end()
            );
        }
        let [active, idle, standby, up_s, up_j, down_s, down_j, access, transfer] =
            fields.map(|(key, _, value)| value.with_context(|| format!("add a line for {key}")));
        let profile = Self {
            active_w: active?,
            idle_w: idle?,
            standby_w: standby?,
            spin_up_s: up_s?,
            spin_up_j: up_j?,
            spin_down_s: down_s.unwrap_or(0.0),
            spin_down_j: down_j.unwrap_or(0.0),
            access_ms: access?,
            transfer_mb_s: transfer?,
        };
        ensure!(
            profile.standby_w <= profile.idle_w && profile.idle_w <= profile.active_w,
            "standby_w must be at most idle_w, and idle_w at most active_w"
        );
        Ok(profile)
    }

    /// What a request in service adds to idling.
    pub fn service_w(&self) -> f64 {
        self.active_w - self.idle_w
    }

    /// What standby saves against idling.
    pub fn standby_saving_w(&self) -> f64 {
        self.idle_w - self.standby_w
    }

    /// The power of disks that serve nothing.
    pub fn resting_w(&self, spinning: usize, stopped: usize) -> f64 {
        spinning as f64 * self.idle_w + stopped as f64 * self.standby_w
    }

    /// What starting costs beyond standing by for the same time.
    pub fn start_j(&self) -> f64 {
        self.spin_up_j - self.standby_w * self.spin_up_s
    }

    /// What stopping costs beyond standing by for the same time.
    pub fn stop_j(&self) -> f64 {
        self.spin_down_j - self.standby_w * self.spin_down_s
    }

    /// What stopping and starting cost beyond standing by for the same time.
    pub fn cycle_j(&self) -> f64 {
        self.spin_up_j + self.spin_down_j - self.standby_w * (self.spin_up_s + self.spin_down_s)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ES3: &str = "\u{feff}# mine\r\nactive_w = 11.9\r\nIdle_W\t8 # measured\r\n\r\n\
        standby_w=1.2\nspin_up_s 15\nspin_up_j 435\naccess_ms: 12.7\ntransfer_mb_s 175";

    #[test]
    fn a_file_gives_the_same_profile_however_it_is_typed() {
        for ending in ["\n", "\r\n", "\r"] {
            let text = ES3.lines().collect::<Vec<_>>().join(ending);
            assert_eq!(Profile::parse(&text).unwrap(), Profile::ES3);
        }
    }

    #[test]
    fn a_file_may_be_utf16() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let bytes: Vec<_> = ES3.encode_utf16().flat_map(u16::to_le_bytes).collect();
        std::fs::write(&file, bytes).unwrap();
        assert_eq!(Profile::load(&file).unwrap(), Profile::ES3);
    }

    #[test]
    fn errors_name_the_line_or_the_key() {
        for (good, bad, words) in [
            ("11.9", "11,9", "line 2: active_w"),
            ("11.9", "NaN", "line 2: active_w"),
            ("11.9", "1", "at most active_w"),
            ("spin_up_s", "spinup", "line 6: \"spinup\""),
            ("spin_up_j", "spin_up_s", "line 7: spin_up_s is given twice"),
            ("spin_up_j 435", "", "add a line for spin_up_j"),
        ] {
            let error = Profile::parse(&ES3.replace(good, bad)).unwrap_err();
            assert!(error.to_string().contains(words), "{error}");
        }
    }
}
