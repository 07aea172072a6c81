// SPDX-License-Identifier: GPL-2.0

//! Verifies a device offline, and copies out its contents.

use crate::{codecs::Codecs, human, image::Image};
use anyhow::{Context, Result};
use paraid_engine::compr::geometry::{charge, PAGE};
use paraid_engine::compr::platform::{Direction, Extent, Platform, Transfer};
use paraid_engine::compr::store::{covering, Place, Store};
use paraid_engine::compr::{cblock::unpack, Error};
use serde_json::json;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::{fs::File, ops::Range, path::PathBuf, process::ExitCode};

/// Cblocks that follow each other on the disk are read this much at a time.
const READ_BYTES: usize = 1 << 20;
const MAX_LISTED_RANGES: usize = 1000;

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

struct Reader {
    image: Image,
    buffer: <Image as Platform>::Transfer,
    held: Range<u64>,
    codecs: Codecs,
}

impl Reader {
    fn read(&mut self, place: Place, ublock: &mut [u8]) -> Result<(), Error> {
        let (Extent { offset, len }, _) = covering(place);
        if offset < self.held.start || offset + len as u64 > self.held.end {
            let follows = (self.held.start..=self.held.end + PAGE as u64).contains(&offset);
            let to_end = (self.image.size_bytes() - offset) as usize / PAGE * PAGE;
            let ahead = if follows { READ_BYTES.min(to_end) } else { len };
            self.held = 0..0;
            let mut read = |len| self.buffer.run(Direction::Read, offset, len).map(|()| len);
            self.held = offset..offset + read(ahead).or_else(|_| read(len))? as u64;
        }
        let cblock = &self.buffer[(place.offset - self.held.start) as usize..];
        unpack::<Image>(
            &mut self.codecs,
            place.label,
            &cblock[..place.label.len as usize],
            ublock,
        )
    }
}

#[derive(Default)]
struct Findings {
    sound_blocks: u64,
    damaged_blocks: u64,
    /// The first of the damaged parts of the device, in bytes.
    damaged: Vec<Range<u64>>,
    /// Segments that hold more than the usage table says, and so could be reused too soon.
    undercounted_segments: usize,
    bad_metadata_copies: u64,
}

impl Findings {
    fn note_damage(&mut self, bytes: Range<u64>) {
        self.damaged_blocks += 1;
        let has_room = self.damaged.len() < MAX_LISTED_RANGES;
        match self.damaged.last_mut() {
            Some(last) if last.end == bytes.start => last.end = bytes.end,
            _ if has_room => self.damaged.push(bytes),
            _ => {}
        }
    }
}

fn verify(store: &mut Store<Image>, image: Image, output: Option<&File>) -> Result<Findings> {
    let geometry = *store.geometry();
    let mut reader = Reader {
        buffer: image.transfer(READ_BYTES)?,
        image,
        held: 0..0,
        codecs: Codecs::default(),
    };
    let mut ublock = vec![0; geometry.ublock_bytes()];
    let mut charges = vec![0u64; geometry.segments() as usize];
    let (mut findings, mut from) = (Findings::default(), 0);
    while let Some((block, entry)) = store.next_stored(from) {
        from = block + 1;
        let offset = block * ublock.len() as u64;
        if let Ok(Place { offset, label }) = entry {
            let segment = geometry
                .segment_of(offset, label.len)
                .ok_or(Error::Internal)?;
            charges[segment as usize] += u64::from(charge(label.len));
        }
        if entry
            .and_then(|place| reader.read(place, &mut ublock))
            .is_err()
        {
            findings.note_damage(offset..offset + ublock.len() as u64);
            continue;
        }
        findings.sound_blocks += 1;
        if let Some(file) = output {
            file.write_all_at(&ublock, offset)
                .context("cannot write the image")?;
        }
    }
    let undercounted = |&(segment, sum): &(u32, u64)| sum > store.live_bytes_in(segment).into();
    findings.undercounted_segments = (0..).zip(charges).filter(undercounted).count();
    findings.bad_metadata_copies = store.count_bad_copies();
    Ok(findings)
}

pub fn run(request: &Request) -> Result<ExitCode> {
    let image = Image::inspect(&request.device, true)?;
    let load = || {
        let mut store = Store::load(image.clone())?;
        store.replay(true, |_, _, _| Ok(())).map(|()| store)
    };
    let mut store = load().with_context(|| format!("cannot check {}", request.device.display()))?;
    let create = |path: &PathBuf| {
        let file = File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path);
        file.and_then(|file| {
            file.set_len(store.geometry().logical_bytes())
                .map(|()| file)
        })
        .with_context(|| {
            format!(
                "cannot make {}: name a new file on a file system with room",
                path.display()
            )
        })
    };
    let output = request.extract.as_ref().map(create).transpose()?;
    let findings = verify(&mut store, image, output.as_ref())?;
    output
        .map(|file| file.sync_all())
        .transpose()
        .context("cannot write the image")?;

    let problems = problems(&store, &findings);
    let (superblock, closed) = (store.superblock(), store.recovery().closed);
    let data_bytes = findings.sound_blocks * superblock.geometry.ublock_bytes() as u64;
    if request.json {
        let range = |it: &Range<u64>| json!({"offset": it.start, "bytes": it.end - it.start});
        let report = json!({
            "name": superblock.name.as_str(),
            "uuid": format!("{:032x}", u128::from_be_bytes(superblock.uuid)),
            "closed": closed,
            "logical_bytes": superblock.geometry.logical_bytes(),
            "data_bytes": data_bytes,
            "used_bytes": store.live_bytes(),
            "damaged_blocks": findings.damaged_blocks,
            "damaged": findings.damaged.iter().map(range).collect::<Vec<_>>(),
            "problems": problems,
        });
        println!("{report:#}");
    } else {
        println!(
            "{}: {} of sound data in {}, {}",
            superblock.name.as_str(),
            human(data_bytes),
            human(store.live_bytes()),
            if closed {
                "closed cleanly"
            } else {
                "not closed: its log was replayed in memory"
            },
        );
        for range in &findings.damaged {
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

fn problems(store: &Store<Image>, findings: &Findings) -> Vec<String> {
    let counted = [
        (
            findings.damaged_blocks,
            "Damaged blocks, which read as errors until they are overwritten or discarded",
        ),
        (
            findings.bad_metadata_copies,
            "Bad copies of metadata, each of which has a mirror",
        ),
        (
            findings.undercounted_segments as u64,
            "Segments whose use is undercounted (extract the data, and create the device anew)",
        ),
    ];
    let counted = counted.iter().filter(|(count, _)| *count > 0);
    let broken = store
        .recovery()
        .broken_log
        .then(|| Error::BrokenLog.to_string());
    counted
        .map(|(count, what)| format!("{what}: {count}"))
        .chain(broken)
        .collect()
}
