// SPDX-License-Identifier: GPL-2.0

//! Reads the raidtools format, with the added keyword `gears`.

use anyhow::{bail, ensure, Context, Result};
use std::{collections::BTreeMap, path::PathBuf};

const PARITY_LAYOUTS: [&str; 4] = [
    "left-symmetric",
    "left-asymmetric",
    "right-symmetric",
    "right-asymmetric",
];

#[derive(Debug, Default, PartialEq)]
pub struct Array {
    pub level: Option<u8>,
    pub gears: Vec<usize>,
    pub chunk_kib: Option<usize>,
    pub parity_layout: Option<String>,
    pub disks: BTreeMap<usize, PathBuf>,
    disk_count: Option<usize>,
    /// A `device` that still awaits its `raid-disk`.
    unplaced: Option<PathBuf>,
}

fn number<T: std::str::FromStr>(text: &str) -> Result<T> {
    text.trim()
        .parse()
        .ok()
        .with_context(|| format!("{text:?} is not a whole number in range"))
}

impl Array {
    fn apply(&mut self, keyword: &str, value: &str) -> Result<()> {
        let lower = value.to_lowercase();
        match keyword {
            "raid-level" => {
                self.level = Some(number(lower.strip_prefix("raid").unwrap_or(&lower))?)
            }
            "nr-raid-disks" => self.disk_count = Some(number(value)?),
            "nr-spare-disks" => ensure!(value == "0", "spares are not supported: use 0"),
            "persistent-superblock" => ensure!(value == "1", "md needs a superblock: use 1"),
            "chunk-size" => {
                let kib: usize = number(lower.strip_suffix('k').unwrap_or(&lower))?;
                ensure!(
                    kib >= 4 && kib.is_power_of_two(),
                    "use a power of two, from 4 KiB"
                );
                self.chunk_kib = Some(kib);
            }
            "parity-algorithm" => {
                ensure!(
                    PARITY_LAYOUTS.contains(&lower.as_str()),
                    "use one of {PARITY_LAYOUTS:?}"
                );
                self.parity_layout = Some(lower);
            }
            "gears" => self.gears = value.split(',').map(number).collect::<Result<_>>()?,
            "device" => ensure!(
                self.unplaced.replace(value.into()).is_none(),
                "the device before it has no raid-disk"
            ),
            "raid-disk" => {
                let path = self.unplaced.take().context("it must follow a device")?;
                ensure!(
                    self.disks.insert(number(value)?, path).is_none(),
                    "slot {value} is taken"
                );
            }
            _ => bail!("this keyword is not supported"),
        }
        Ok(())
    }
}

/// Gives the array that `text` describes for the md device `wanted`.
pub fn parse(text: &str, wanted: &str) -> Result<Array> {
    let (mut array, mut first_line, mut inside) = (Array::default(), None, false);
    for (line, text) in (1..).zip(text.trim_start_matches('\u{feff}').lines()) {
        let text = text.split('#').next().unwrap_or("").trim();
        let (keyword, value) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
        let (keyword, value) = (keyword.to_lowercase(), value.trim());
        if keyword == "raiddev" {
            inside = value == wanted;
            ensure!(
                !inside || first_line.replace(line).is_none(),
                "line {line}: {wanted} is described twice"
            );
        } else if inside && !text.is_empty() {
            array
                .apply(&keyword, value)
                .with_context(|| format!("line {line}: {keyword}"))?;
        }
    }
    let line = first_line.with_context(|| format!("no line says `raiddev {wanted}`"))?;
    let count = array
        .disk_count
        .with_context(|| format!("line {line}: {wanted} needs nr-raid-disks"))?;
    ensure!(!array.gears.is_empty(), "line {line}: {wanted} needs gears");
    ensure!(
        array.unplaced.is_none() && array.disks.keys().copied().eq(0..count),
        "line {line}: {wanted} needs {count} devices, each with a raid-disk, numbered from 0"
    );
    Ok(array)
}

#[cfg(test)]
mod tests {
    use super::parse;

    const PLAIN: &str = "raiddev /dev/md0\nraid-level 5\nnr-raid-disks 2\nchunk-size 64\n\
        gears 1,2\ndevice /dev/b\nraid-disk 1\ndevice /dev/a\nraid-disk 0\n";

    #[test]
    fn spelling_does_not_change_the_result() {
        let plain = parse(PLAIN, "/dev/md0").unwrap();
        assert_eq!((plain.level, plain.chunk_kib), (Some(5), Some(64)));
        assert_eq!(plain.disks[&0].to_str(), Some("/dev/a"));
        let typed = PLAIN
            .replace("raid-level 5", "RAID-Level Raid5")
            .replace("64", "64K")
            .replace(' ', "\t")
            .replace('\n', " # note\r\n");
        assert_eq!(
            parse(&format!("\u{feff}{typed}"), "/dev/md0").unwrap(),
            plain
        );
    }

    #[test]
    fn an_error_names_its_line_and_keyword() {
        let error = parse(&PLAIN.replace("raid-disk 1", "spare-disk 0"), "/dev/md0").unwrap_err();
        assert_eq!(error.to_string(), "line 7: spare-disk");
    }
}
