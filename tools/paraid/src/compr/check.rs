// SPDX-License-Identifier: GPL-2.0

//! Verifies a device offline, and copies out its contents.

use super::{codecs::Codecs, image::Image};
use anyhow::{Context, Result};
use paraid_engine::common::io::Disks;
use paraid_engine::compr::cblock::unpack;
use paraid_engine::compr::geometry::{charge, Geometry, PAGE};
use paraid_engine::compr::io::{self, finish, Extent};
use paraid_engine::compr::platform::Platform;
use paraid_engine::compr::store::{Mapping, Place, Store};
use paraid_engine::compr::superblock::Superblock;
use paraid_engine::compr::Error;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::{fs::File, ops::Range, path::Path};

/// Cblocks that follow each other on the disk are read this much at a time.
const READ_BYTES: usize = 1 << 20;
const MAX_LISTED_RANGES: usize = 1000;

struct Reader<'a> {
    image: &'a Image,
    geometry: Geometry,
    buffer: <Image as Disks>::Transfer,
    held: Range<u64>,
    codecs: Codecs,
}

impl Reader<'_> {
    fn read_piece(&mut self, place: Place, into: &mut [u8]) -> Result<(), Error> {
        let (Extent { offset, len }, _) = place.covering();
        if offset < self.held.start || offset + len as u64 > self.held.end {
            let follows = (self.held.start..=self.held.end + PAGE as u64).contains(&offset);
            let to_end = (self.image.size_bytes() - offset) as usize / PAGE * PAGE;
            let ahead = if follows { READ_BYTES.min(to_end) } else { len };
            self.held = 0..0;
            let mut read = |len| {
                finish(
                    self.image,
                    io::read(self.image, &mut self.buffer, offset, len),
                )
                .map(|()| len)
            };
            self.held = offset..offset + read(ahead).or_else(|_| read(len))? as u64;
        }
        let cblock = &self.buffer[(place.offset - self.held.start) as usize..];
        let label = (place.label, self.geometry.shape().checksum);
        unpack::<Image>(
            &mut self.codecs,
            label,
            &cblock[..place.label.len as usize],
            into,
        )
    }

    /// Fills a ublock, and gives for each part whether it is damaged. Those parts are zeros.
    fn read(&mut self, mapping: Mapping, ublock: &mut [u8]) -> Vec<bool> {
        let (geometry, part_bytes) = (self.geometry, self.geometry.part_bytes());
        let mut damaged = vec![false; ublock.len() / part_bytes];
        ublock.fill(0);
        for (piece, entry) in mapping.each() {
            let (at, len) = piece.span(&geometry);
            let Some(into) = ublock.get_mut(at..at + len) else {
                continue;
            };
            let read = entry
                .place(&geometry)
                .and_then(|it| it.map(|it| self.read_piece(it, into)).transpose());
            if read != Ok(Some(())) {
                into.fill(0);
            }
            damaged[at / part_bytes..(at + len) / part_bytes].fill(read.is_err());
        }
        damaged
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
        let has_room = self.damaged.len() < MAX_LISTED_RANGES;
        match self.damaged.last_mut() {
            Some(last) if last.end == bytes.start => last.end = bytes.end,
            _ if has_room => self.damaged.push(bytes),
            _ => {}
        }
    }
}

fn verify(store: &mut Store<Image>, image: &Image, output: Option<&File>) -> Result<Findings> {
    let geometry = *store.geometry();
    let mut reader = Reader {
        buffer: image.transfer(READ_BYTES).ok_or(Error::NoMemory)?,
        image,
        geometry,
        held: 0..0,
        codecs: Codecs::default(),
    };
    let mut ublock = vec![0; geometry.ublock_bytes()];
    let mut charges = vec![0u64; geometry.segments() as usize];
    let mut findings = Findings::default();
    store.each_stored(image, |block, mapping| -> Result<()> {
        let offset = block * ublock.len() as u64;
        let Ok(mapping) = mapping else {
            findings.damaged_blocks += 1;
            findings.note_damage(offset..offset + ublock.len() as u64);
            return Ok(());
        };
        for (place, segment) in mapping
            .each()
            .filter_map(|(_, it)| it.located(&geometry).ok()?)
        {
            charges[segment as usize] += u64::from(charge(place.label.len));
        }
        let damaged = reader.read(mapping, &mut ublock);
        let starts = (offset..).step_by(geometry.part_bytes());
        for (start, _) in starts.zip(&damaged).filter(|&(_, &is_damaged)| is_damaged) {
            findings.note_damage(start..start + geometry.part_bytes() as u64);
        }
        match damaged.contains(&true) {
            true => findings.damaged_blocks += 1,
            false => findings.sound_blocks += 1,
        }
        let written = output
            .filter(|_| damaged.contains(&false))
            .map(|file| file.write_all_at(&ublock, offset));
        written
            .transpose()
            .map(drop)
            .context("cannot write the image")
    })?;
    let undercounted = |&(segment, sum): &(u32, u64)| sum > store.live_bytes_in(segment).into();
    findings.undercounted_segments = (0..).zip(charges).filter(undercounted).count();
    findings.bad_metadata_copies = store.count_bad_copies(image)?;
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
        let mut store = Store::load(&image)?;
        store.replay(&image, true).map(|()| store)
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
    let findings = verify(&mut store, &image, output.as_ref())?;
    output
        .map(|file| file.sync_all())
        .transpose()
        .context("cannot write the image")?;

    let superblock = *store.superblock();
    Ok(Report {
        superblock,
        closed: store.recovery().closed,
        data_bytes: findings.sound_blocks * superblock.geometry.ublock_bytes() as u64,
        used_bytes: store.totals().bytes,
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
