// SPDX-License-Identifier: GPL-2.0

//! What each sector may hold, judged from requests and their outcomes alone.

use super::disk::SECTOR;
use super::rig::data;
use std::ops::Range;

/// Names one write. Stamp 0 is zeros.
pub type Stamp = u32;

/// What a write puts in a sector. Its stamp sets how well it compresses.
pub fn contents(stamp: Stamp, sector: usize) -> Vec<u8> {
    let percent = [0, 30, 60, 100, 100][stamp as usize % 5];
    match stamp {
        0 => vec![0; SECTOR],
        _ => data(
            u64::from(stamp) << 32 | sector as u64,
            SECTOR as u64,
            percent,
        ),
    }
}

#[derive(Clone)]
struct Sector {
    /// What a read may give. A write that failed leaves two.
    now: Vec<Stamp>,
    /// What a crash may bring back as well.
    earlier: Vec<Stamp>,
}

#[derive(Clone)]
pub struct Oracle(Vec<Sector>);

impl Oracle {
    pub fn new(sectors: usize) -> Self {
        Self(vec![
            Sector {
                now: vec![0],
                earlier: vec![]
            };
            sectors
        ])
    }

    pub fn wrote(&mut self, sectors: Range<usize>, stamp: Stamp, surely: bool) {
        for sector in &mut self.0[sectors] {
            if surely {
                sector.earlier.append(&mut sector.now);
            } else {
                // A read may show that it happened, which does not make it durable.
                sector.earlier.extend(&sector.now);
            }
            sector.now.push(stamp);
        }
    }

    pub fn flushed(&mut self, sectors: Range<usize>) {
        self.0[sectors]
            .iter_mut()
            .for_each(|sector| sector.earlier.clear());
    }

    pub fn crashed(&mut self) {
        self.0
            .iter_mut()
            .for_each(|sector| sector.now.append(&mut sector.earlier));
    }

    /// Judges a read, and holds later reads to it.
    pub fn read(&mut self, first: usize, bytes: &[u8]) -> Result<(), String> {
        for (number, found) in (first..).zip(bytes.chunks(SECTOR)) {
            let now = &mut self.0[number].now;
            let stamp = now.iter().find(|&&stamp| contents(stamp, number) == found);
            *now = vec![*stamp.ok_or(format!("sector {number} is none of {now:?}"))?];
        }
        Ok(())
    }
}
