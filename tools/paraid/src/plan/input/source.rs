// SPDX-License-Identifier: GPL-2.0

//! Reads the text that describes a job.

use crate::text;
use anyhow::{ensure, Result};
use std::io::{self, Read};
use std::{fs::File, path::Path};

const MAX_INPUT_BYTES: u64 = 512 << 20;

/// Reads a file, or standard input for `-`. A byte-order mark is dropped, and UTF-16 becomes UTF-8.
pub fn read(path: &Path) -> Result<Vec<u8>> {
    let too_large = "it is over 512 MiB: split the job";
    let source: Box<dyn Read> = match path == Path::new("-") {
        true => Box::new(io::stdin()),
        false => {
            let file = File::open(path)?;
            ensure!(file.metadata()?.len() <= MAX_INPUT_BYTES, too_large);
            Box::new(file)
        }
    };
    let mut bytes = Vec::new();
    let mut source = text::as_utf8(source)?.take(MAX_INPUT_BYTES + 1);
    source.read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_INPUT_BYTES, too_large);
    Ok(bytes)
}
