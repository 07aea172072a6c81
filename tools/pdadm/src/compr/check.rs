// SPDX-License-Identifier: GPL-2.0

//! `pdadm compr check`

use crate::quantity::human;
use anyhow::Result;
use paraid::compr::check::{check, Report};
use paraid_engine::protocol::field::Uuid;
use serde_json::json;
use std::{ops::Range, path::PathBuf, process::ExitCode};

#[derive(clap::Args)]
pub struct Request {
    /// A block device that is not open, or an image of one
    device: PathBuf,
    /// Copy the contents to this new file, a plain sparse image. Damaged blocks become zeros
    #[arg(long, value_name = "FILE")]
    extract: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(request: &Request) -> Result<ExitCode> {
    let Report {
        superblock,
        closed,
        data_bytes,
        used_bytes,
        damaged_blocks,
        damaged,
        problems,
    } = check(&request.device, request.extract.as_deref())?;
    if request.json {
        let range = |it: &Range<u64>| json!({"offset": it.start, "bytes": it.end - it.start});
        let report = json!({
            "name": superblock.name.as_str(),
            "uuid": Uuid(superblock.uuid).to_string(),
            "closed": closed,
            "logical_bytes": superblock.geometry.logical_bytes(),
            "data_bytes": data_bytes,
            "used_bytes": used_bytes,
            "damaged_blocks": damaged_blocks,
            "damaged": damaged.iter().map(range).collect::<Vec<_>>(),
            "problems": problems,
        });
        println!("{report:#}");
    } else {
        println!(
            "{}: {} of sound data in {}, {}",
            superblock.name.as_str(),
            human(data_bytes),
            human(used_bytes),
            if closed {
                "closed cleanly"
            } else {
                "not closed: its log was replayed in memory"
            },
        );
        for range in &damaged {
            println!(
                "damaged: {} bytes at {}",
                range.end - range.start,
                range.start
            );
        }
        problems.iter().for_each(|problem| println!("{problem}"));
        if problems.is_empty() {
            println!("No damage was found.");
        }
    }
    Ok(ExitCode::from(u8::from(!problems.is_empty())))
}
