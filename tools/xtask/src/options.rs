// SPDX-License-Identifier: GPL-2.0

//! The options of `cargo xtask vm`, which scenario headers use too.

use std::path::PathBuf;

use crate::Result;

const MAX_DISKS: u64 = 64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Bus {
    Virtio,
    Scsi,
    Ata,
    ScsiDebug,
}

impl Bus {
    pub fn name(self) -> &'static str {
        match self {
            Self::Virtio => "virtio",
            Self::Scsi => "scsi",
            Self::Ata => "ata",
            Self::ScsiDebug => "scsi-debug",
        }
    }

    fn parse(text: &str) -> Result<Self> {
        [Self::Virtio, Self::Scsi, Self::Ata, Self::ScsiDebug]
            .into_iter()
            .find(|bus| bus.name() == text)
            .ok_or_else(|| format!("--bus {text}: give virtio, scsi, ata or scsi-debug").into())
    }
}

#[derive(Debug)]
pub struct VmOptions {
    pub script: Option<PathBuf>,
    pub disks: u64,
    pub disk_mib: u64,
    pub bus: Bus,
    pub images: Option<PathBuf>,
    pub share: Option<PathBuf>,
    pub module: bool,
}

impl VmOptions {
    pub fn parse(words: &[&str]) -> Result<Self> {
        let mut options = Self {
            script: None,
            disks: 5,
            disk_mib: 256,
            bus: Bus::Virtio,
            images: None,
            share: None,
            module: true,
        };
        let mut words = words.iter().copied();
        while let Some(word) = words.next() {
            let mut value = || words.next().ok_or(format!("{word} needs a value"));
            match word {
                "--script" => options.script = Some(value()?.into()),
                "--disks" => options.disks = parse_disks(value()?)?,
                "--size" => options.disk_mib = parse_mib(value()?)?,
                "--bus" => options.bus = Bus::parse(value()?)?,
                "--images" => options.images = Some(value()?.into()),
                "--share" => options.share = Some(value()?.into()),
                "--no-module" => options.module = false,
                _ => return Err(format!("unknown option {word}: see cargo xtask help").into()),
            }
        }
        if options.bus == Bus::ScsiDebug && options.images.is_some() {
            return Err("scsi-debug disks live in guest memory: --images needs another bus".into());
        }
        Ok(options)
    }
}

fn parse_disks(text: &str) -> Result<u64> {
    text.parse()
        .ok()
        .filter(|disks| (1..=MAX_DISKS).contains(disks))
        .ok_or_else(|| format!("--disks {text}: give a number from 1 to {MAX_DISKS}").into())
}

fn parse_mib(text: &str) -> Result<u64> {
    [('M', 1 << 20), ('G', 1 << 30), ('T', 1 << 40)]
        .into_iter()
        .find_map(|(suffix, unit)| {
            let digits = text.strip_suffix([suffix, suffix.to_ascii_lowercase()])?;
            digits.parse::<u64>().ok()?.checked_mul(unit)
        })
        .filter(|&bytes| bytes > 0)
        .map(|bytes| bytes >> 20)
        .ok_or_else(|| format!("--size {text}: give a size such as 256M, 4G or 3T").into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_binary_suffixes() {
        assert_eq!(parse_mib("128M").unwrap(), 128);
        assert_eq!(parse_mib("2g").unwrap(), 2048);
        assert_eq!(parse_mib("3T").unwrap(), 3 << 20);
    }

    #[test]
    fn a_bad_option_is_named_in_the_error() {
        for words in [
            &["--size", "256"][..],
            &["--size", "0M"],
            &["--size", "99999999999T"],
            &["--disks", "65"],
            &["--bus", "usb"],
            &["--script"],
            &["--fast"],
            &["--images", "kept", "--bus", "scsi-debug"],
        ] {
            let error = VmOptions::parse(words).unwrap_err().to_string();
            assert!(error.contains(words[0]), "{error}");
        }
    }
}
