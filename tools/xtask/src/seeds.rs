// SPDX-License-Identifier: GPL-2.0

//! The arguments of the differential test, for xtask and for the program in the guest.

use std::ops::Range;

#[derive(Debug, clap::Parser)]
pub struct Seeds {
    /// The seeds to play
    #[arg(value_name = "FIRST..END", value_parser = parse_range)]
    pub range: Range<u64>,
    /// Play only the steps with these numbers
    #[arg(value_name = "STEP")]
    pub steps: Vec<usize>,
}

fn parse_range(text: &str) -> Result<Range<u64>, &'static str> {
    text.split_once("..")
        .and_then(|(first, end)| Some(first.parse().ok()?..end.parse().ok()?))
        .filter(|range| !range.is_empty())
        .ok_or("give a range of seeds, such as 0..52, or 7..8 for one")
}
