// SPDX-License-Identifier: GPL-2.0

//! The options of `cargo xtask vm`, which scenario headers use too.

use std::path::PathBuf;

use crate::Result;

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

    fn parse(text: &str) -> Parsed<Self> {
        [Self::Virtio, Self::Scsi, Self::Ata, Self::ScsiDebug]
            .into_iter()
            .find(|bus| bus.name() == text)
            .ok_or("give virtio, scsi, ata or scsi-debug")
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sectors {
    Native512,
    Emulated512,
    Native4096,
}

impl Sectors {
    pub fn name(self) -> &'static str {
        match self {
            Self::Native512 => "512",
            Self::Emulated512 => "512e",
            Self::Native4096 => "4096",
        }
    }

    /// The logical and the physical size.
    pub fn bytes(self) -> (u32, u32) {
        match self {
            Self::Native512 => (512, 512),
            Self::Emulated512 => (512, 4096),
            Self::Native4096 => (4096, 4096),
        }
    }

    fn parse(text: &str) -> Parsed<Self> {
        [Self::Native512, Self::Emulated512, Self::Native4096]
            .into_iter()
            .find(|sectors| sectors.name() == text)
            .ok_or("give 512, 512e or 4096")
    }
}

/// A value, or the advice on how to write one.
type Parsed<T> = std::result::Result<T, &'static str>;

/// Values for the disks in order, of which the last stands for all the rest. Never empty.
#[derive(Debug)]
pub struct PerDisk<T>(Vec<T>);

impl<T: Copy> PerDisk<T> {
    pub fn of(&self, disk: usize) -> T {
        self.0[disk.min(self.0.len() - 1)]
    }

    fn parse(text: &str, parse_one: fn(&str) -> Parsed<T>) -> Parsed<Self> {
        let values: Parsed<_> = text.split(',').map(parse_one).collect();
        values.map(Self)
    }
}

#[derive(Debug)]
pub struct VmOptions {
    pub script: Option<PathBuf>,
    pub disks: usize,
    pub disk_mib: PerDisk<u64>,
    pub sectors: PerDisk<Sectors>,
    /// 0 is no limit, here and in `mib_per_s`.
    pub iops: PerDisk<u32>,
    pub mib_per_s: PerDisk<u64>,
    pub bus: Bus,
    pub memory_mib: u64,
    pub images: Option<PathBuf>,
    pub share: Option<PathBuf>,
    pub module: bool,
    pub debug_kernel: bool,
}

impl VmOptions {
    pub fn parse(words: &[&str]) -> Result<Self> {
        let mut options = Self {
            script: None,
            disks: 5,
            disk_mib: PerDisk(vec![256]),
            sectors: PerDisk(vec![Sectors::Native512]),
            iops: PerDisk(vec![0]),
            mib_per_s: PerDisk(vec![0]),
            bus: Bus::Virtio,
            memory_mib: 1536,
            images: None,
            share: None,
            module: true,
            debug_kernel: false,
        };
        let mut words = words.iter().copied();
        while let Some(word) = words.next() {
            match word {
                "--no-module" => options.module = false,
                "--debug-kernel" => options.debug_kernel = true,
                _ => {
                    let value = words.next().unwrap_or_default();
                    let advice = options.set(word, value);
                    advice.map_err(|advice| format!("{word} {value}: {advice}"))?;
                }
            }
        }
        options.check_bus()?;
        Ok(options)
    }

    fn set(&mut self, option: &str, value: &str) -> Parsed<()> {
        let path = || match value {
            "" => Err("give a path"),
            _ => Ok(Some(value.into())),
        };
        match option {
            "--script" => self.script = path()?,
            "--images" => self.images = path()?,
            "--share" => self.share = path()?,
            "--disks" => self.disks = parse_disks(value)?,
            "--size" => self.disk_mib = PerDisk::parse(value, parse_mib)?,
            "--sectors" => self.sectors = PerDisk::parse(value, Sectors::parse)?,
            "--iops" => self.iops = PerDisk::parse(value, parse_iops)?,
            "--bandwidth" => self.mib_per_s = PerDisk::parse(value, parse_bandwidth)?,
            "--bus" => self.bus = Bus::parse(value)?,
            "--memory" => self.memory_mib = parse_mib(value)?,
            _ => return Err("unknown option; see cargo xtask help"),
        }
        Ok(())
    }

    fn check_bus(&self) -> Parsed<()> {
        match self.bus {
            Bus::ScsiDebug if self.images.is_some() => {
                Err("scsi-debug disks live in guest memory: --images needs another bus")
            }
            Bus::ScsiDebug if self.iops.0 != [0] || self.mib_per_s.0 != [0] => Err(
                "QEMU cannot throttle scsi-debug disks: --iops and --bandwidth need another bus",
            ),
            Bus::ScsiDebug if self.disk_mib.0.len() > 1 || self.sectors.0.len() > 1 => {
                Err("scsi-debug disks are all alike: give one --size and one --sectors")
            }
            Bus::Ata if self.sectors.0.contains(&Sectors::Native4096) => {
                Err("QEMU has no 4Kn ATA disk: --sectors 4096 needs another bus")
            }
            _ => Ok(()),
        }
    }
}

fn parse_disks(text: &str) -> Parsed<usize> {
    text.parse()
        .ok()
        .filter(|disks| (1..=64).contains(disks))
        .ok_or("give a number from 1 to 64")
}

fn parse_iops(text: &str) -> Parsed<u32> {
    text.parse().map_err(|_| "give a number, or 0 for no limit")
}

fn parse_bandwidth(text: &str) -> Parsed<u64> {
    match text {
        "0" => Ok(0),
        _ => parse_mib(text),
    }
}

fn parse_mib(text: &str) -> Parsed<u64> {
    [('M', 1 << 20), ('G', 1 << 30), ('T', 1 << 40)]
        .into_iter()
        .find_map(|(suffix, unit)| {
            let digits = text.strip_suffix([suffix, suffix.to_ascii_lowercase()])?;
            digits.parse::<u64>().ok()?.checked_mul(unit)
        })
        .filter(|&bytes| bytes > 0)
        .map(|bytes| bytes >> 20)
        .ok_or("give a size such as 256M, 4G or 3T")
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
    fn the_last_of_a_list_stands_for_the_other_disks() {
        let options = VmOptions::parse(&["--iops", "0,150"]).unwrap();
        assert_eq!([0, 1, 4].map(|disk| options.iops.of(disk)), [0, 150, 150]);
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
            &["--size", "1G,"],
            &["--iops", "-1"],
            &["--bandwidth", "20M", "--bus", "scsi-debug"],
            &["--sectors", "4096", "--bus", "ata"],
            &["--images", "kept", "--bus", "scsi-debug"],
        ] {
            let error = VmOptions::parse(words).unwrap_err().to_string();
            assert!(error.contains(words[0]), "{error}");
        }
    }
}
