// SPDX-License-Identifier: GPL-2.0

//! Verifies a device offline, and copies out its contents.

use super::{codecs::Codecs, image::Image};
use anyhow::{Context, Result};
use paraid_engine::compr::cblock::unpack;
use paraid_engine::compr::geometry::{charge, PAGE};
use paraid_engine::compr::platform::{Direction, Extent, Platform, Transfer};
use paraid_engine::compr::store::{covering, Place, Store};
use paraid_engine::compr::superblock::Superblock;
use paraid_engine::compr::Error;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::{fs::File, ops::Range, path::Path};

/// Cblocks that follow each other on the disk are read this much at a time.
const READ_BYTES: usize = 1 << 20;
const MAX_LISTED_RANGES: usize = 1000;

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

pub struct Report {
    pub superblock: Superblock,
    /// If it was not, its log has been replayed in memory.
    pub closed: bool,
    /// The sound data, before compression.
    pub data_bytes: u64,
    pub used_bytes: u64,
    pub damaged_blocks: u64,
    /// The first of the damaged parts of the device, in bytes.
    pub damaged: Vec<Range<u64>>,
    /// Each kind of damage, in words.
    pub problems: Vec<String>,
}

/// `extract` is a new file for the contents, in which damaged blocks are zeros.
pub fn check(device: &Path, extract: Option<&Path>) -> Result<Report> {
    let image = Image::inspect(device, true)?;
    let load = || {
        let mut store = Store::load(image.clone())?;
        store.replay(true, |_, _, _| Ok(())).map(|()| store)
    };
    let mut store = load().with_context(|| format!("cannot check {}", device.display()))?;
    let create = |path: &Path| {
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
    let output = extract.map(create).transpose()?;
    let findings = verify(&mut store, image, output.as_ref())?;
    output
        .map(|file| file.sync_all())
        .transpose()
        .context("cannot write the image")?;

    let superblock = *store.superblock();
    Ok(Report {
        superblock,
        closed: store.recovery().closed,
        data_bytes: findings.sound_blocks * superblock.geometry.ublock_bytes() as u64,
        used_bytes: store.live_bytes(),
        problems: problems(&store, &findings),
        damaged_blocks: findings.damaged_blocks,
        damaged: findings.damaged,
    })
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
