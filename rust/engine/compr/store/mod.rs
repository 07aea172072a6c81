// SPDX-License-Identifier: GPL-2.0

//! The log-structured store of cblocks.
//!
//! What is durable is the last checkpoint and a prefix of the log after it. Crashes are safe
//! because of four orderings:
//!
//! 1. A flush is sent only when every frame has completed, and replay stops at the first torn
//!    frame. So records become durable in the order in which they were appended.
//! 2. A checkpoint flushes the log and its own pages before it writes a root.
//! 3. The two roots are written and flushed one after the other, so that one is always whole.
//! 4. A segment or a page's old home is reused only when both roots are durable.

mod bat;
mod cleaner;
mod frame;
mod log;
mod pages;
mod replay;
mod root;
mod segments;
mod usage;

use super::cblock::Label;
use super::geometry::{charge, Geometry, PAGE, ROOT_HEADER_BYTES};
use super::platform::{Extent, Platform};
use super::{settings::Settings, superblock::Superblock, Error, Result};
pub use bat::Place;
use bat::{page_end, Bat};
use frame::Record;
use log::Log;
use root::Root;
use segments::{Head, Segments};

/// The pages that hold a cblock, and its offset in them.
pub fn covering(place: Place) -> (Extent, usize) {
    let at = (place.offset % PAGE as u64) as usize;
    let extent = Extent {
        offset: place.offset - at as u64,
        len: (at + place.label.len as usize).next_multiple_of(PAGE),
    };
    (extent, at)
}

/// What the store has done since it was loaded.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    /// Checkpoints written.
    pub checkpoints: u64,
    /// Victims of the cleaner.
    pub cleaned_segments: u64,
    /// What the cleaner copied.
    pub moved_bytes: u64,
}

/// How the disk was found.
#[derive(Clone, Copy, Debug)]
pub struct Recovery {
    /// Whether it had been closed.
    pub closed: bool,
    /// Whether replay had to give up writes that may have been flushed.
    pub broken_log: bool,
    sound_superblocks: [bool; 2],
    /// The mirror whose root is torn, damaged or behind.
    lagging_root: Option<usize>,
}

/// Writes an empty store. It trusts nothing that was on the disk, so it need not erase it.
pub fn format<P: Platform>(platform: &P, superblock: &Superblock, settings: Settings) -> Result {
    let root = Root {
        generation: 0,
        nonce: platform.random(),
        head: Head::default(),
        closed: true,
        stored_blocks: 0,
        settings: settings.checked()?,
    };
    let mut buffer = platform.transfer(superblock.geometry.root_bytes())?;
    root.encode::<P>(superblock, &[], &mut buffer);
    (0..2).try_for_each(|mirror| Root::write(platform, superblock, mirror, &mut buffer))?;
    (0..2).try_for_each(|mirror| superblock.write::<P>(&mut buffer, mirror))?;
    platform.flush()
}

/// The cblocks of one device.
pub struct Store<P: Platform> {
    superblock: Superblock,
    root: Root,
    root_buffer: P::Transfer,
    bat: Bat<P>,
    log: Log<P>,
    segments: Segments,
    cleaner_buffer: Option<P::Transfer>,
    /// Cleaning only follows writes, so that it never wakes an idle disk.
    may_clean: bool,
    /// Whether the cleaner has moved a cblock of this victim that fails its checksum.
    moved_damage: bool,
    failed: bool,
    recovery: Recovery,
    counters: Counters,
    pub(super) platform: P,
}

impl<P: Platform> Store<P> {
    /// Reads the last checkpoint. `replay` comes next, and then `activate` if it is to be written.
    pub fn load(platform: P) -> Result<Self> {
        let (superblock, sound_superblocks) = Superblock::read(&platform)?;
        let geometry = superblock.geometry;
        let mut root_buffer = platform.transfer(geometry.root_bytes())?;
        let generations = [0, 1].map(|mirror| {
            let root = Root::read::<P>(&superblock, mirror, &mut root_buffer);
            root.ok().map(|root| root.generation)
        });
        let [first, second] = generations;
        let newest = usize::from(second > first);
        let root = Root::read::<P>(&superblock, newest, &mut root_buffer)?;
        let pointers = root_buffer
            .get(ROOT_HEADER_BYTES..)
            .ok_or(Error::Internal)?;
        let bat = Bat::load(&platform, geometry, pointers, root.stored_blocks)?;
        let mut segments = Segments::new(P::BUDGET, geometry)?;
        segments.release(&bat.usage, root.head);
        Ok(Self {
            superblock,
            root,
            root_buffer,
            bat,
            log: Log::new(&platform, geometry, root.head, platform.random())?,
            segments,
            cleaner_buffer: Some(platform.transfer(geometry.max_frame_bytes())?),
            may_clean: false,
            moved_damage: false,
            failed: true,
            recovery: Recovery {
                closed: root.closed,
                broken_log: false,
                sound_superblocks,
                lagging_root: (first != second).then_some(1 - newest),
            },
            counters: Counters::default(),
            platform,
        })
    }

    /// Repairs the mirrors and makes what was replayed durable, so that reads are stable.
    pub fn activate(&mut self) -> Result {
        self.failed = false;
        self.writing(|store| {
            // What was read may still be in the disk's cache, if only the host went down.
            store.platform.flush()?;
            // The lagging root names homes that the checkpoint below will overwrite.
            if let Some(mirror) = store.recovery.lagging_root {
                Root::write(
                    &store.platform,
                    &store.superblock,
                    mirror,
                    &mut store.root_buffer,
                )?;
            }
            for (mirror, sound) in store.recovery.sound_superblocks.into_iter().enumerate() {
                if !sound {
                    store
                        .superblock
                        .write::<P>(&mut store.root_buffer, mirror)?;
                }
            }
            store.root.closed = false;
            store.checkpoint()
        })
    }

    /// The device's identity.
    pub fn superblock(&self) -> &Superblock {
        &self.superblock
    }

    /// The device's layout.
    pub fn geometry(&self) -> &Geometry {
        &self.superblock.geometry
    }

    /// The stored settings.
    pub fn settings(&self) -> Settings {
        self.root.settings
    }

    /// How the disk was found.
    pub fn recovery(&self) -> Recovery {
        self.recovery
    }

    /// What the store has done.
    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// Whether it refuses writes.
    pub fn is_read_only(&self) -> bool {
        self.failed
    }

    /// What all live cblocks are charged.
    pub fn live_bytes(&self) -> u64 {
        self.bat.usage.live_bytes
    }

    /// The number of ublocks that are not zeros.
    pub fn stored_blocks(&self) -> u64 {
        self.bat.stored_blocks
    }

    /// What one segment's live cblocks are charged.
    pub fn live_bytes_in(&self, segment: u32) -> u32 {
        self.bat.usage.live(segment)
    }

    /// Reads all the metadata, and counts the copies that are not sound.
    pub fn count_bad_copies(&mut self) -> u64 {
        let superblocks = self
            .recovery
            .sound_superblocks
            .iter()
            .filter(|&&sound| !sound);
        // A crash may well fall between the two roots.
        let root = self.recovery.closed && self.recovery.lagging_root.is_some();
        superblocks.count() as u64 + u64::from(root) + self.bat.count_bad_copies()
    }

    /// Where a block is; `None` if it is zeros.
    pub(super) fn lookup(&mut self, block: u64) -> Result<Option<Place>> {
        self.bat.get(block)
    }

    /// The first block from `block` on that is not known to be zeros.
    pub fn next_stored(&mut self, mut block: u64) -> Option<(u64, Result<Place>)> {
        while block < self.geometry().shape().blocks {
            match self.bat.get(block).transpose() {
                Some(entry) => return Some((block, entry)),
                None if self.bat.is_blank(block) => block = page_end(block),
                None => block += 1,
            }
        }
        None
    }

    /// Returns when a read of the disk would find this cblock, unless its write failed.
    pub(super) fn wait_until_readable(&mut self, place: Place) {
        let sent = match self.log.is_unsent(place.offset) && !self.failed {
            true => self.log.send(),
            false => Ok(()),
        };
        if let Err(error) = sent.and_then(|()| self.log.wait_for(covering(place).0)) {
            self.fail(error);
        }
    }

    /// Whether `put` would wait for an earlier frame's write.
    pub(super) fn would_block(&self, label: Label) -> bool {
        self.log.would_block(label.len as usize)
    }

    /// Whether this cblock can replace the block without passing the capacity.
    pub(super) fn has_room_for(&mut self, block: u64, label: Label) -> bool {
        let old = self.bat.get(block).ok().flatten();
        let old = old.map_or(0, |place| charge(place.label.len));
        let growth = charge(label.len).saturating_sub(old);
        label.len == 0
            || growth == 0
            || self.live_bytes() + u64::from(growth) <= self.geometry().capacity_bytes()
    }

    /// Replaces a block. The caller keeps within the capacity.
    pub(super) fn put(&mut self, block: u64, label: Label, cblock: &[u8]) -> Result {
        if label.len == 0 {
            return self.zero(block, block + 1).map(|_| ());
        }
        self.writing(|store| {
            store.make_room()?;
            store.record(cblock, |offset| {
                Record::Block(block, Place { offset, label })
            })
        })
    }

    /// Zeroes blocks from `start`, as far toward `end` as one record goes, and says how far.
    pub(super) fn zero(&mut self, start: u64, end: u64) -> Result<u64> {
        let end = end.min(page_end(start));
        self.writing(|store| {
            let bat = &mut store.bat;
            if !bat.is_blank(start) && (start..end).any(|block| bat.get(block) != Ok(None)) {
                store.make_room()?;
                store.record(&[], |_| Record::Zeros(start, end))?;
            }
            Ok(end)
        })
    }

    /// Starts the write of whatever has been put.
    pub(super) fn send(&mut self) -> Result {
        self.writing(|store| store.log.send())
    }

    /// Makes whatever has been put durable, and says whether there was any.
    pub(super) fn flush(&mut self) -> Result<bool> {
        self.writing(|store| match store.log.is_durable() {
            true => Ok(false),
            false => store.log.flush(&store.platform).map(|()| true),
        })
    }

    /// Whether no frame yet records the last flush. Until one does, replay would mistake damage to
    /// a flushed block for a torn write.
    pub(super) fn needs_commit(&self) -> bool {
        self.log.needs_commit
    }

    /// Starts the write of a commit record. Nothing need wait for it.
    pub(super) fn send_commit(&mut self) -> Result {
        self.writing(|store| store.log.send_commit(&mut store.segments))
    }

    /// Follows a flush. Leaves nothing in flight, and nothing to do until the next write.
    pub(super) fn quiesce(&mut self) -> Result {
        self.stop_cleaning();
        self.writing(|store| match store.needs_commit() {
            true => (store.send_commit()).and_then(|()| store.log.flush(&store.platform)),
            false => store.log.drain(),
        })
    }

    pub(super) fn configure(&mut self, settings: Settings) -> Result {
        self.writing(|store| {
            store.root.settings = settings;
            store.checkpoint()
        })
    }

    /// Writes the last checkpoint, with room after it for `warm_bytes` of charges if that can be
    /// had. Gives the room that there is.
    pub(super) fn close(&mut self, warm_bytes: u64) -> Result<u64> {
        let geometry = self.superblock.geometry;
        let per_segment = u64::from(geometry.shape().segment_bytes / 8 * 7);
        let unused = geometry.capacity_bytes().saturating_sub(self.live_bytes());
        let wanted = warm_bytes.min(unused).div_ceil(per_segment.max(1)) as u32;
        self.writing(|store| {
            store.free_up(wanted)?;
            store.root.closed = true;
            store.checkpoint()?;
            Ok(u64::from(store.segments.free) * per_segment)
        })
    }

    /// After `close`, saves a cblock for the next open's ccache.
    pub(super) fn keep_warm(&mut self, block: u64, label: Label, cblock: &[u8]) -> Result {
        self.writing(|store| {
            let describe = |offset| Record::Warm(block, Place { offset, label });
            store
                .log
                .append(&mut store.segments, cblock, describe)
                .map(|_| ())
        })
    }

    /// After a failure, memory may be ahead of the disk, so nothing more may be written.
    fn writing<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.failed {
            return Err(Error::ReadOnly);
        }
        work(self).inspect_err(|&error| self.fail(error))
    }

    pub(super) fn fail(&mut self, error: Error) {
        if !core::mem::replace(&mut self.failed, true) {
            self.platform.log(format_args!("now read-only: {error}"));
        }
    }

    fn record(&mut self, cblock: &[u8], describe: impl FnOnce(u64) -> Record) -> Result {
        self.checkpoint_if_due()?;
        let record = self.log.append(&mut self.segments, cblock, describe)?;
        self.apply(record)
    }

    fn apply(&mut self, record: Record) -> Result {
        match record {
            Record::Block(block, place) => self.bat.set(block, Some(place)),
            Record::Zeros(start, end) => {
                (start..end).try_for_each(|block| self.bat.set(block, None))
            }
            Record::Warm(..) => Ok(()),
        }
    }

    /// Comes before each change to the BAT.
    fn checkpoint_if_due(&mut self) -> Result {
        match self.bat.needs_checkpoint() || self.log.needs_checkpoint() {
            true => self.checkpoint(),
            false => Ok(()),
        }
    }

    fn checkpoint(&mut self) -> Result {
        self.log.send()?;
        self.bat.save()?;
        self.log.flush(&self.platform)?;
        self.root.generation += 1;
        self.root.nonce = self.log.nonce;
        self.root.head = self.log.head;
        self.root.stored_blocks = self.bat.stored_blocks;
        (self.root).encode::<P>(
            &self.superblock,
            &self.bat.usage.pointers,
            &mut self.root_buffer,
        );
        for mirror in 0..2 {
            Root::write(
                &self.platform,
                &self.superblock,
                mirror,
                &mut self.root_buffer,
            )?;
        }
        self.segments.release(&self.bat.usage, self.log.head);
        self.log.begin_epoch();
        self.counters.checkpoints += 1;
        Ok(())
    }
}
