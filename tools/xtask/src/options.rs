// SPDX-License-Identifier: GPL-2.0

//! The options of `cargo xtask vm`, which scenario headers use too.

use std::path::PathBuf;

use clap::{ArgAction, Args, Command, FromArgMatches};

use crate::{kernel::Choice, size, Result};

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
#[derive(Clone, Debug)]
pub struct PerDisk<T>(Vec<T>);

impl<T: Copy> PerDisk<T> {
    pub fn of(&self, disk: usize) -> T {
        self.0[disk.min(self.0.len() - 1)]
    }

    /// Makes a parser of lists from the parser of one value.
    fn parser(parse_one: fn(&str) -> Parsed<T>) -> impl Fn(&str) -> Parsed<Self> + Clone {
        move |text| {
            text.split(',')
                .map(parse_one)
                .collect::<Parsed<_>>()
                .map(Self)
        }
    }
}

#[derive(Args, Debug)]
#[command(args_override_self = true, allow_negative_numbers = true)]
pub struct VmOptions {
    /// Run FILE with bash; pass on its output and exit status
    #[arg(long, value_name = "FILE", allow_hyphen_values = true)]
    pub script: Option<PathBuf>,
    /// The number of disks, 1 to 64
    #[arg(long, value_name = "N", default_value = "5", value_parser = parse_disks)]
    pub disks: usize,
    /// The size of each disk, with the suffix M, G or T
    #[arg(long = "size", value_name = "SIZE,...", default_value = "256M")]
    #[arg(value_parser = PerDisk::parser(parse_mib))]
    pub disk_mib: PerDisk<u64>,
    /// 512, 512e or 4096
    #[arg(long, value_name = "KIND,...", default_value = "512")]
    #[arg(value_parser = PerDisk::parser(Sectors::parse))]
    pub sectors: PerDisk<Sectors>,
    /// Limit each disk's requests a second; 0 is no limit
    #[arg(long, value_name = "N,...", default_value = "0")]
    #[arg(value_parser = PerDisk::parser(parse_iops))]
    pub iops: PerDisk<u32>,
    /// Limit each disk's bytes a second; 0 is no limit
    #[arg(long = "bandwidth", value_name = "SIZE,...", default_value = "0")]
    #[arg(value_parser = PerDisk::parser(parse_bandwidth))]
    pub mib_per_s: PerDisk<u64>,
    /// virtio, scsi, ata or scsi-debug
    #[arg(long, default_value = "virtio", value_parser = Bus::parse)]
    pub bus: Bus,
    /// The guest's memory, besides what scsi-debug disks take
    #[arg(long = "memory", value_name = "SIZE", default_value = "1536M")]
    #[arg(value_parser = parse_mib)]
    pub memory_mib: u64,
    /// Keep disk0.img, disk1.img, ... in DIR between boots
    #[arg(long, value_name = "DIR", allow_hyphen_values = true)]
    pub images: Option<PathBuf>,
    /// Make DIR writable at /share
    #[arg(long, value_name = "DIR", allow_hyphen_values = true)]
    pub share: Option<PathBuf>,
    /// Boot without paraid.ko and pdadm
    #[arg(long = "no-module", action = ArgAction::SetFalse)]
    pub module: bool,
    #[command(flatten)]
    pub kernel: Choice,
}

impl VmOptions {
    /// Parses options that do not come from the command line.
    pub fn parse(words: &[&str]) -> Result<Self> {
        let command = Command::new("vm")
            .no_binary_name(true)
            .disable_help_flag(true);
        let matches = Self::augment_args(command).try_get_matches_from(words)?;
        let options = Self::from_arg_matches(&matches)?;
        options.check_bus()?;
        Ok(options)
    }

    /// Refuses what the bus cannot do.
    pub fn check_bus(&self) -> Parsed<()> {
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
    size::parse(text)
        .filter(|&bytes| bytes > 0 && bytes % (1 << 20) == 0)
        .map(|bytes| bytes >> 20)
        .ok_or("give a whole number of MiB, such as 256M, 4G or 3T")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_binary_suffixes() {
        assert_eq!(parse_mib("128M").unwrap(), 128);
        assert_eq!(parse_mib("2GiB").unwrap(), 2048);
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
