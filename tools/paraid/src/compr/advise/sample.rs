// SPDX-License-Identifier: GPL-2.0

//! Draws ublocks evenly from the user's files, laid end to end as a file system would lay them.

use anyhow::{ensure, Context, Result};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::{fs::File, path::PathBuf};
use walkdir::{DirEntry, WalkDir};

const SAMPLE_BYTES: u64 = 16 << 20;
const FILE_SYSTEM_BLOCK: u64 = 4096;
const MAX_FILES: usize = 2_000_000;

struct Source {
    path: PathBuf,
    start: u64,
    len: u64,
}

pub struct Sample {
    /// Ublocks, end to end.
    pub bytes: Vec<u8>,
    pub ublock_bytes: usize,
    pub files: usize,
    pub total_bytes: u64,
    /// Files, folders and ublocks that could not be read.
    pub skipped: usize,
}

fn length(entry: &DirEntry) -> io::Result<u64> {
    // Only what the user named is followed, or read if it is a device.
    let named = entry.depth() == 0;
    let metadata = if named {
        entry.path().metadata()?
    } else {
        entry.path().symlink_metadata()?
    };
    match metadata.file_type() {
        kind if kind.is_file() => Ok(metadata.len()),
        kind if kind.is_block_device() && named => File::open(entry.path())?.seek(SeekFrom::End(0)),
        _ => Ok(0),
    }
}

impl Sample {
    pub fn draw(paths: &[PathBuf], ublock_bytes: u64) -> Result<Self> {
        let (mut sources, mut end, mut skipped) = (Vec::new(), 0u64, 0);
        for path in paths {
            path.metadata()
                .with_context(|| format!("cannot find {}", path.display()))?;
            for entry in WalkDir::new(path)
                .same_file_system(true)
                .sort_by_file_name()
            {
                match entry
                    .map_err(io::Error::from)
                    .and_then(|entry| Ok((length(&entry)?, entry)))
                {
                    Ok((0, _)) => {}
                    Ok((len, entry)) => {
                        sources.push(Source {
                            path: entry.into_path(),
                            start: end,
                            len,
                        });
                        let next = end.checked_add(len.next_multiple_of(FILE_SYSTEM_BLOCK));
                        end = next
                            .filter(|&end| end < 1 << 62)
                            .context("there is over 4 EiB: name less")?;
                    }
                    Err(_) => skipped += 1,
                }
                ensure!(
                    sources.len() <= MAX_FILES,
                    "there are over {MAX_FILES} files: name a typical folder"
                );
            }
        }
        let ublocks = end.div_ceil(ublock_bytes);
        let wanted = ublocks.min(SAMPLE_BYTES / ublock_bytes);
        let mut bytes = Vec::new();
        for pick in 0..wanted {
            let ublock = u128::from(2 * pick + 1) * u128::from(ublocks) / u128::from(2 * wanted);
            match read(&sources, ublock as u64 * ublock_bytes, ublock_bytes, end) {
                Ok(ublock) => bytes.extend(ublock),
                Err(_) => skipped += 1,
            }
        }
        ensure!(
            !bytes.is_empty(),
            "there is no readable data there: name files, folders or block devices"
        );
        Ok(Self {
            bytes,
            ublock_bytes: ublock_bytes as usize,
            files: sources.len(),
            total_bytes: sources.iter().map(|source| source.len).sum(),
            skipped,
        })
    }
}

/// The last ublock is cut short, since padding would pass for data that compresses.
fn read(sources: &[Source], start: u64, len: u64, end: u64) -> io::Result<Vec<u8>> {
    let end = end.min(start + len);
    let mut bytes = vec![0; (end - start) as usize];
    let first = sources.partition_point(|source| source.start + source.len <= start);
    for source in sources[first..]
        .iter()
        .take_while(|source| source.start < end)
    {
        let (from, to) = (start.max(source.start), end.min(source.start + source.len));
        let part = &mut bytes[(from - start) as usize..(to - start) as usize];
        File::open(&source.path)?.read_exact_at(part, from - source.start)?;
    }
    Ok(bytes)
}

#[test]
fn files_are_sampled_by_their_size() {
    let folder = tempfile::tempdir().unwrap();
    for (name, mib) in [(b'a', 24), (b'b', 8)] {
        std::fs::write(folder.path().join(name.to_string()), vec![name; mib << 20]).unwrap();
    }
    std::os::unix::fs::symlink(folder.path(), folder.path().join("loop")).unwrap();
    let sample = Sample::draw(&[folder.path().into()], 16 << 10).unwrap();
    let count = |byte| {
        sample
            .bytes
            .chunks(16 << 10)
            .filter(|ublock| ublock[0] == byte)
            .count()
    };
    assert_eq!((count(b'a'), count(b'b'), sample.files), (768, 256, 2));
}
