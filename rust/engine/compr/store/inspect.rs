// SPDX-License-Identifier: GPL-2.0

//! What `pdadm compr check` asks of a store that no device is using.

use super::super::geometry::Area;
use super::super::io::finish;
use super::super::platform::{Platform, Thread};
use super::super::{Error, Result};
use super::entry::Mapping;
use super::leaf::{blocks_of, leaf_of};
use super::pages::Batch;
use super::Store;

impl<P: Platform> Store<P> {
    fn leaf_batch(&self, platform: &P) -> Result<Batch<P>> {
        Batch::new(
            platform,
            Thread::Control,
            2,
            self.geometry().max_leaf_bytes(),
        )
    }

    /// Visits every block that is not known to be zeros, in order.
    pub fn each_stored<E: From<Error>>(
        &mut self,
        platform: &P,
        mut visit: impl FnMut(u64, Result<Mapping>) -> core::result::Result<(), E>,
    ) -> core::result::Result<(), E> {
        let (mut batch, geometry) = (self.leaf_batch(platform)?, *self.geometry());
        for leaf in 0..=leaf_of(geometry.shape().blocks - 1) {
            if self.table.is_blank(leaf) {
                continue;
            }
            batch.clear();
            self.table.add_leaf(&mut batch, leaf)?;
            finish(platform, batch.read(platform));
            let fault = self
                .table
                .offer(batch.leaf(0).ok_or(Error::Internal)?)
                .err();
            for block in blocks_of(leaf).take_while(|&block| block < geometry.shape().blocks) {
                match self
                    .table
                    .lookup(block)
                    .ok_or(fault.unwrap_or(Error::Internal))
                {
                    Ok(mapping) if mapping == Mapping::default() => {}
                    mapping => visit(block, mapping)?,
                }
            }
        }
        Ok(())
    }

    /// Reads all the metadata, and counts the copies that are not sound.
    pub fn count_bad_copies(&self, platform: &P) -> Result<u64> {
        let superblocks = self
            .recovery
            .superblocks
            .sound
            .iter()
            .filter(|&&sound| !sound);
        // A crash may well fall between the two roots.
        let root = self.recovery.closed && self.recovery.lagging_root.is_some();
        let (mut bad, mut batch) = (
            superblocks.count() as u64 + u64::from(root),
            self.leaf_batch(platform)?,
        );
        for mirror in 0..2 {
            for area in [Area::Usage, Area::Bat, Area::Patches] {
                let pages =
                    (0..self.geometry().placed(area).0.end).map(|it| self.table.page(area, it));
                for page in pages.filter(|page| page.is_stored()) {
                    let read = page.read_mirror(platform, &mut batch.buffer, mirror);
                    bad += u64::from(finish(platform, read).is_err());
                }
            }
        }
        Ok(bad)
    }
}
