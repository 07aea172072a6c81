// SPDX-License-Identifier: GPL-2.0

//! The stale maps that a clean stop leaves on the disks.
//!
//! Each has a checksum of both ends of its member. md updates its superblock there before it writes
//! anything else, so that shows a member that was written without the module.

use super::super::codec::{seal, unseal};
use super::super::layout::{Place, BLOCK, STALE_MAP_OFFSET};
use super::super::md::END_BYTES;
use super::super::slots::only;
use super::super::stale::{region_bytes, StaleMap, REGIONS, WORDS};
use super::{on_each, part, Error, Platform, Set};

const SAVED_MAP_BYTES: usize = WORDS * 8 + BLOCK;

impl<P: Platform> Set<P> {
    pub(super) fn save_stale_map(&mut self, member: usize) -> Result<(), Error> {
        let (geometry, ends) = (self.state.geometry, self.checksum_ends(member)?);
        let stale = StaleMap::over(self.platform.stale_words(member), geometry.member_bytes());
        seal(
            part(&mut self.buffer, 0, SAVED_MAP_BYTES)?,
            P::crc32c,
            |out| {
                (0..WORDS).for_each(|at| {
                    out.u64(stale.coarse_word(at, region_bytes(geometry.member_bytes(), REGIONS)))
                });
                out.u64(ends);
            },
        );
        self.write_from(on_each(only(member), STALE_MAP_OFFSET), 0, SAVED_MAP_BYTES)
    }

    pub(super) fn load_stale_map(&mut self, member: usize) -> Result<(), Error> {
        let ends = self.checksum_ends(member)?;
        self.read_into(
            Place {
                disk: member,
                offset: STALE_MAP_OFFSET,
            },
            0,
            SAVED_MAP_BYTES,
        )?;
        let saved = self.buffer.get(..SAVED_MAP_BYTES).ok_or(Error::NoMemory)?;
        let mut input = unseal(saved, P::crc32c).ok_or(Error::Io)?;
        let (stale, geometry) = (self.stale(member), self.geometry());
        for at in 0..WORDS {
            stale.mark_coarse(
                at,
                input.u64(),
                region_bytes(geometry.member_bytes(), REGIONS),
                geometry.member_bytes(),
            );
        }
        if input.u64() != ends {
            self.platform.log(format_args!(
                "member {member} may have been written without the module: building its replicas anew"
            ));
            return Err(Error::Io);
        }
        Ok(())
    }

    fn checksum_ends(&mut self, member: usize) -> Result<u64, Error> {
        let mut sums = 0;
        for offset in [0, self.geometry().member_bytes().saturating_sub(END_BYTES)] {
            self.read_into(Place::native(member, offset), 0, END_BYTES as usize)?;
            let sum = P::crc32c(part(&mut self.buffer, 0, END_BYTES as usize)?);
            sums = (sums << 32) | u64::from(sum);
        }
        Ok(sums)
    }
}
