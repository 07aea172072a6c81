// SPDX-License-Identifier: GPL-2.0

//! Merges the frozen changes into the table, and stores the tables and the root. Requests go on.

use super::super::geometry::{Area, PAGE};
use super::super::io;
use super::super::platform::Platform;
use super::super::slices::{span, span_mut};
use super::super::store::leaf::{blocks_of, lose_blocks, Leaf};
use super::super::store::root::Root;
use super::super::store::Checkpoint;
use super::super::{Error, Result};
use super::chore::Buffers;
use super::task::Task;
use super::Request;
use core::pin::pin;

/// A user's read may wait on the disk behind a batch, so one has about this many seeks in each area.
const BATCH_SEEKS: u32 = 8;
/// A disk passes over this many leaves in the time of a seek.
const SEEK_LEAVES: u32 = 32;
const USAGE_BATCH_BYTES: usize = 16 * PAGE;

impl<P: Platform, R: Request> Task<'_, P, R> {
    /// Has the store's thread write a checkpoint that begins after this call.
    pub(super) async fn await_checkpoint(&mut self) -> Result {
        let wanted = self.upkeep.want_checkpoint();
        self.unless_failed(|state| Ok(state.store.counters.checkpoints >= wanted))
            .await
    }

    /// Says whether it freed a segment.
    pub(super) async fn checkpoint(
        &mut self,
        buffers: &mut Buffers<P>,
        kind: Checkpoint,
    ) -> Result<bool> {
        let platform = self.platform();
        self.unless_failed(|_| Ok(true)).await?;
        self.upkeep.checkpoints_begun += 1;
        let head = self.store.begin_checkpoint(kind)?;
        let mut from = 0;
        while let Some(first) = self.store.table.next_frozen(from) {
            from = self.merge_leaves(buffers, first).await?;
        }
        self.write_usage(buffers).await?;
        self.unless_failed(|state| Ok(state.store.log.written() >= head.sequence))
            .await?;
        let (geometry, buffer) = (*self.store.geometry(), &mut buffers.output.buffer);
        self.io(pin!(io::flush(platform, buffer))).await?;
        self.unless_failed(|_| Ok(true)).await?;
        self.store.encode_root(kind, head, buffer)?;
        for mirror in 0..2 {
            self.io(pin!(Root::write(platform, &geometry, mirror, buffer)))
                .await?;
        }
        self.upkeep.discard_from = Some(0);
        Ok(self.store.end_checkpoint(platform.takes_discards()))
    }

    /// Merges a batch of leaves from `first` on, and gives the leaf after them.
    async fn merge_leaves(&mut self, buffers: &mut Buffers<P>, first: u32) -> Result<u32> {
        let platform = self.platform();
        let (mut next, mut count, mut travel) = (first, 0, 0);
        buffers.input.clear();
        while buffers.input.room() > 0 && travel < BATCH_SEEKS * SEEK_LEAVES {
            let Some(leaf) = self.store.table.next_frozen(next) else {
                break;
            };
            self.store.table.add_leaf(&mut buffers.input, leaf)?;
            travel += SEEK_LEAVES.min(leaf + 1 - next);
            (next, count) = (leaf + 1, count + 1);
        }
        self.io(pin!(buffers.input.read(platform))).await;
        buffers.output.clear();
        for index in 0..count {
            let is_lost = self.read_or_give_up(buffers, index).await?;
            self.merge_leaf(buffers, index, is_lost)?;
        }
        let Buffers { input, output, .. } = buffers;
        self.io(pin!(output.write(platform, |index, new| {
            input
                .page(index)
                .is_none_or(|old| old.pointer != new.pointer)
        })))
        .await?;
        for index in 0..count {
            let ((_, old), new) = input
                .leaf(index)
                .zip(output.leaf(index))
                .ok_or(Error::Internal)?;
            self.store.table.install(Leaf(old), new)?;
            self.unlocked(|| ());
        }
        Ok(next)
    }

    /// Tries once more to read a leaf that could not be. Says whether its blocks had to be given up.
    async fn read_or_give_up(&mut self, buffers: &mut Buffers<P>, index: usize) -> Result<bool> {
        let (platform, geometry) = (self.platform(), *self.store.geometry());
        let ([bat, list], _) = buffers.input.leaf(index).ok_or(Error::Internal)?;
        let mut is_lost = false;
        for page in [bat, list].into_iter().filter(|page| page.outcome.is_err()) {
            self.io(pin!(Root::check_disk(
                platform,
                &geometry,
                &mut buffers.cblock
            )))
            .await?;
            if self
                .io(pin!(page.read(platform, &mut buffers.input.buffer)))
                .await
                .is_err()
            {
                span_mut(&mut buffers.input.buffer, page.at, page.len)?.fill(0);
                is_lost = true;
            }
        }
        if is_lost {
            // With its list gone, nothing says which parts of a whole cblock are still true.
            let bytes = span_mut(&mut buffers.input.buffer, bat.at, PAGE)?;
            lose_blocks(bat.number, bytes, geometry.shape().blocks)?;
            let offset = blocks_of(bat.number).start * geometry.ublock_bytes() as u64;
            platform.log(format_args!(
                "at byte {offset}: a page of the table is lost, with its blocks"
            ));
        }
        Ok(is_lost)
    }

    /// Adds the merged form of an input leaf to the output. A page that is as it was keeps its home.
    fn merge_leaf(
        &mut self,
        Buffers { input, output, .. }: &mut Buffers<P>,
        index: usize,
        is_lost: bool,
    ) -> Result {
        let (pages, old) = input.leaf(index).ok_or(Error::Internal)?;
        let [bat, _] = pages;
        let (at, most) = (output.end(), self.store.geometry().max_leaf_bytes());
        let len = self.store.table.merge(
            bat.number,
            Leaf(old),
            span_mut(&mut output.buffer, at, most)?,
        )?;
        let halves = span(&output.buffer, at, len)?
            .split_at_checked(PAGE)
            .zip(old.split_at_checked(PAGE));
        let ((new_bat, new_list), (old_bat, old_list)) = halves.ok_or(Error::Internal)?;
        let pointers = self.unlocked(|| {
            let [bat, list] = pages;
            [(bat, old_bat, new_bat), (list, old_list, new_list)].map(|(page, old, new)| {
                match is_lost || old != new {
                    true => (page.area, page.pointer.next::<P>(page.area, new)),
                    false => (page.area, page.pointer),
                }
            })
        });
        (pointers.into_iter())
            .try_for_each(|(area, it)| output.push(self.store.table.page_at(area, bat.number, it)))
    }

    async fn write_usage(&mut self, Buffers { output, .. }: &mut Buffers<P>) -> Result {
        let mut from = 0;
        output.clear();
        loop {
            let at = output.end();
            let bytes = span_mut(&mut output.buffer, at, PAGE)?;
            let changed = self.store.table.tables.stored.take_changed(from, bytes);
            if let Some(number) = changed {
                let old = self.store.table.usage_pointer(number);
                let pointer = self.unlocked(|| old.next::<P>(Area::Usage, bytes));
                self.store
                    .table
                    .tables
                    .stored
                    .set_pointer(Area::Usage, number, pointer)?;
                output.push(self.store.table.page_at(Area::Usage, number, pointer))?;
                from = number + 1;
            }
            if changed.is_none() || output.end() >= USAGE_BATCH_BYTES {
                self.io(pin!(output.write(self.platform(), |_, _| true)))
                    .await?;
                output.clear();
            }
            if changed.is_none() {
                return Ok(());
            }
        }
    }
}
