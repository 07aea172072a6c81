// SPDX-License-Identifier: GPL-2.0

//! Reads the text that describes a job.

use anyhow::{ensure, Context, Result};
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
    source.take(MAX_INPUT_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_INPUT_BYTES, too_large);
    let (unit, text): (fn([u8; 2]) -> u16, _) = match &bytes[..] {
        [0xEF, 0xBB, 0xBF, text @ ..] => return Ok(text.into()),
        [0xFF, 0xFE, text @ ..] => (u16::from_le_bytes, text),
        [0xFE, 0xFF, text @ ..] => (u16::from_be_bytes, text),
        _ => return Ok(bytes),
    };
    let pairs = text.chunks_exact(2);
    let whole = pairs.remainder().is_empty();
    let units: Vec<_> = pairs.map(|pair| unit([pair[0], pair[1]])).collect();
    let text = String::from_utf16(&units).ok().filter(|_| whole);
    Ok(text
        .context("its UTF-16 is damaged: save it as UTF-8")?
        .into())
}
