// SPDX-License-Identifier: GPL-2.0

//! Formats a store, and reads one from its disk. All of this runs on the control thread.

use super::super::geometry::{Area, PAGE, ROOT_HEADER_BYTES};
use super::super::io::{self, finish};
use super::super::layout::Layout;
use super::super::platform::{Platform, Thread};
use super::super::settings::{Settings, MIN_CACHE_BYTES};
use super::super::slices::span;
use super::super::superblock::{self, Copies, Stored, Superblock};
use super::super::{Error, Result};
use super::log::Log;
use super::pages::{Batch, Pointer};
use super::root::Root;
use super::segments::{Head, Segments};
use super::table::{Table, Tables};
use super::{Counters, Store};
use crate::engine::common::codec::Reader;

const BATCH_PAGES: usize = 64;

/// How the disk was found.
#[derive(Clone, Copy, Debug)]
pub struct Recovery {
    /// Whether it had been closed.
    pub closed: bool,
    /// Whether replay had to give up writes that may have been flushed.
    pub broken_log: bool,
    pub(super) superblocks: Copies,
    /// The mirror whose root is torn, damaged or behind.
    pub(super) lagging_root: Option<usize>,
}

/// Writes an empty store. It trusts nothing that was on the disk, so it need not erase it.
pub fn format<P: Platform>(platform: &P, superblock: &Superblock, settings: Settings) -> Result {
    let root = Root {
        generation: 0,
        nonce: platform.random(),
        head: Head::default(),
        closed: true,
        stored_blocks: 0,
        stored_patches: 0,
        settings: settings.checked()?,
        linked: true,
    };
    let geometry = &superblock.geometry;
    let mut buffer = io::buffer(platform, Thread::Control, geometry.root_bytes())?;
    root.encode::<P>(superblock, &[], &mut buffer)?;
    (0..2).try_for_each(|it| finish(platform, Root::write(platform, geometry, it, &mut buffer)))?;
    superblock.encode::<P>(&Layout::new(P::BUDGET, *geometry)?, &mut buffer)?;
    (0..2).try_for_each(|mirror| {
        let offset = superblock.offset(mirror);
        finish(
            platform,
            io::write_durably(platform, &mut buffer, offset, PAGE),
        )
    })
}

/// The newest sound root, which is then in the buffer, and the mirror that lacks it.
#[inline(never)]
fn read_root<P: Platform>(
    platform: &P,
    superblock: &Superblock,
    buffer: &mut P::Transfer,
) -> Result<(Root, Option<usize>)> {
    let mut read = |mirror| finish(platform, Root::read(platform, superblock, mirror, buffer));
    let [first, second] = [0, 1].map(|mirror| read(mirror).ok().map(|root| root.generation));
    let newest = usize::from(second > first);
    Ok((read(newest)?, (first != second).then_some(1 - newest)))
}

#[inline(never)]
fn read_usage<P: Platform>(
    platform: &P,
    table: &mut Table,
    root: &Root,
    root_bytes: &[u8],
) -> Result {
    let mut batch = Batch::new(platform, Thread::Control, BATCH_PAGES, BATCH_PAGES * PAGE)?;
    let pages = table.layout.current.usage_pages() as u32;
    let mut pointers = Reader::at(root_bytes, ROOT_HEADER_BYTES);
    for number in 0..pages {
        (table.tables.stored).set_pointer(Area::Usage, number, Pointer(pointers.u32()))?;
        if table.page(Area::Usage, number).is_stored() {
            batch.push(table.page(Area::Usage, number))?;
        }
        if batch.room() > 0 && number + 1 < pages {
            continue;
        }
        finish(platform, batch.read(platform));
        for page in batch.pages() {
            page.outcome.map_err(|error| match error {
                Error::Damaged => Error::DamagedMetadata,
                other => other,
            })?;
            table
                .tables
                .stored
                .load(page.number, span(&batch.buffer, page.at, PAGE)?);
        }
        batch.clear();
    }
    let Tables { stored, live, .. } = &mut table.tables;
    stored.sum(root.stored_blocks, root.stored_patches);
    live.copy_from(&stored.counts);
    Ok(())
}

impl<P: Platform> Store<P> {
    /// Reads the last checkpoint, and writes nothing. `replay` comes next.
    #[inline(never)]
    pub fn load(platform: &P) -> Result<Self> {
        let (
            Stored {
                superblock, layout, ..
            },
            superblocks,
        ) = Stored::read(platform)?;
        let geometry = &superblock.geometry;
        let mut buffer = io::buffer(platform, Thread::Control, geometry.root_bytes())?;
        let (root, lagging_root) = read_root(platform, &superblock, &mut buffer)?;
        let mut table = Table::new(
            layout,
            Tables::new(P::BUDGET, geometry, MIN_CACHE_BYTES as usize)?,
        );
        read_usage(platform, &mut table, &root, &buffer)?;
        let mut segments = Segments::new(P::BUDGET, geometry)?;
        segments.take_used(&table.tables.stored.counts);
        segments.take_metadata(table.layout.metadata(geometry));
        let open = [Some(root.head.segment), root.head.next];
        open.into_iter()
            .flatten()
            .for_each(|it| segments.mark_logged(it));
        Ok(Self {
            log: Log::new(platform, *geometry, root.head)?,
            superblock,
            root,
            table,
            segments,
            failure: None,
            blocked: true,
            starved: false,
            may_clean: false,
            steps: 0,
            zeroed_blocks: 0,
            recovery: Recovery {
                closed: root.closed,
                broken_log: false,
                superblocks,
                lagging_root,
            },
            counters: Counters::default(),
        })
    }

    /// Repairs the mirrors, and upgrades a device of format 1. A checkpoint must follow.
    ///
    /// The upgrade changes only the superblocks, one at a time. Everything else of format 1 is
    /// valid in format 2.
    #[inline(never)]
    pub(in super::super) fn repair(&mut self, platform: &P) -> Result {
        let (superblock, geometry) = (&self.superblock, &self.superblock.geometry);
        let mut buffer = io::buffer(platform, Thread::Control, geometry.root_bytes())?;
        // What was read may still be in the disk's cache, if only the host went down.
        finish(platform, io::flush(platform, &mut buffer))?;
        // The lagging root names homes that the next checkpoint will overwrite.
        if let Some(mirror) = self.recovery.lagging_root {
            finish(
                platform,
                Root::read(platform, superblock, 1 - mirror, &mut buffer),
            )?;
            finish(
                platform,
                Root::write(platform, geometry, mirror, &mut buffer),
            )?;
        }
        let mut page = P::BUDGET.bytes(PAGE)?;
        superblock.encode::<P>(&self.table.layout, &mut page)?;
        let Copies { sound, current } = self.recovery.superblocks;
        // A copy that is not sound goes first, so that one always is.
        for mirror in if sound == [true, false] {
            [1, 0]
        } else {
            [0, 1]
        } {
            if current.get(mirror) == Some(&false) {
                let offset = superblock.offset(mirror);
                finish(
                    platform,
                    superblock::write(platform, &mut buffer, offset, &page),
                )?;
            }
        }
        // A growth that was cut short may have left a superblock that would be found if the first
        // were lost.
        let last_page = (platform.size_bytes() / PAGE as u64).saturating_sub(1) * PAGE as u64;
        if last_page > superblock.offset(1) {
            finish(
                platform,
                superblock::erase(platform, &mut buffer, last_page, superblock.uuid),
            )?;
        }
        Ok(())
    }
}
