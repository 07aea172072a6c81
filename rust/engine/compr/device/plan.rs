// SPDX-License-Identifier: GPL-2.0

//! Finds the pieces of some ublocks under the lock, so that they can be read and unpacked without it.
//!
//! A part's newest contents are in the ucache if it is valid there, else in the ccache, else in the
//! store. In each of the last two a patch comes before the whole cblock.

use super::super::budget::{Budget, Bytes};
use super::super::cblock::{unpack_start, Label};
use super::super::ccache::Cached;
use super::super::geometry::{Geometry, Parts, MAX_PARTS, PAGE};
use super::super::io::Extent;
use super::super::lru::Slot;
use super::super::platform::Platform;
use super::super::slices::{put, span, span_mut};
use super::super::store::log::Copy;
use super::super::store::{Entry, Piece, Place, PIECES};
use super::super::{Error, Result};
use super::request::{copy_parts, Span};
use super::{Request, State};
use crate::engine::common::io::{Action, Command};
use crate::engine::common::memory::Table;

/// Why ublocks are loaded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Read,
    /// To be written in part.
    Modify,
    /// Into the ucache, ahead of a reader.
    Unpack,
    /// Only into the ccache, further ahead.
    Fetch,
}

/// What came of trying to add a ublock to a plan.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Step {
    /// It is in the plan, or nothing need be loaded.
    Added,
    /// The plan has no room for it.
    Full,
    NeedsLeaf,
    /// Another task has it, or its cblock is on its way to the disk.
    Busy,
}

#[derive(Clone, Copy)]
enum Origin {
    Zeros,
    Cached(Slot),
    /// With its segment.
    Stored(Place, u32),
}

#[derive(Clone, Copy)]
struct Source {
    label: Label,
    /// Its offset among the copies, or in what was read.
    at: u32,
    /// If it is read: its segment, and that segment's uses.
    on_disk: Option<(u32, u8)>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Planned {
    pub(super) span: Span,
    sources: [Option<Source>; PIECES],
    /// The parts that were asked for, and that the ucache lacked.
    pub(super) missing: Parts,
    /// Those, and the others that come with them.
    pub(super) supplied: Parts,
    /// The parts that the whole cblock no longer holds.
    hidden: Parts,
    /// Whether the ucache had nothing that was about to replace these cblocks.
    is_current: bool,
}

/// The most that one ublock's pieces take of a buffer for reads.
pub(super) fn most_read_bytes(geometry: &Geometry) -> usize {
    2 * geometry.ublock_bytes() + (1 + MAX_PARTS) * 2 * PAGE
}

pub(super) struct Plan {
    blocks: Table<Planned>,
    pub(super) len: usize,
    extents: Table<Extent>,
    extent_count: usize,
    read_bytes: usize,
    /// The size of the buffer that the extents are read into.
    most_read_bytes: usize,
    /// What is left of it when the ublock that is being added has its share.
    spare_bytes: usize,
    /// Cblocks from memory. When no plan needs it, it takes a codec's output.
    pub(super) copies: Bytes,
    copied_bytes: usize,
    pub(super) ublock: Bytes,
}

impl Plan {
    pub(super) fn new(
        budget: Budget,
        geometry: &Geometry,
        blocks: usize,
        most_read_bytes: usize,
    ) -> Result<Self> {
        Ok(Self {
            blocks: budget.table(blocks, || Ok(Planned::default()))?,
            len: 0,
            extents: budget.table(blocks + PIECES, || Ok(Extent::default()))?,
            extent_count: 0,
            read_bytes: 0,
            most_read_bytes,
            spare_bytes: 0,
            copies: budget.bytes(2 * geometry.ublock_bytes())?,
            copied_bytes: 0,
            ublock: budget.bytes(geometry.ublock_bytes())?,
        })
    }

    pub(super) fn clear(&mut self) {
        (
            self.len,
            self.extent_count,
            self.read_bytes,
            self.copied_bytes,
        ) = (0, 0, 0, 0);
    }

    pub(super) fn get(&self, index: usize) -> Result<Planned> {
        self.blocks.get(index).copied().ok_or(Error::Internal)
    }

    pub(super) fn needs_disk(&self) -> bool {
        self.extent_count > 0
    }

    /// The extents lie end to end in the buffer.
    pub(super) fn commands(&self) -> impl Iterator<Item = Command> + '_ {
        self.extents
            .iter()
            .take(self.extent_count)
            .scan(0, |end, extent| {
                *end += extent.len;
                Some(extent.command(Action::Read, *end - extent.len))
            })
    }

    fn copy(&mut self, label: Label, cblock: &[u8]) -> Result<Source> {
        let at = self.copied_bytes as u32;
        put(&mut self.copies, self.copied_bytes, cblock)?;
        self.copied_bytes += cblock.len();
        Ok(Source {
            label,
            at,
            on_disk: None,
        })
    }

    /// Adds a cblock to what is read, and gives the offset that it will have in the buffer.
    fn read(&mut self, place: Place) -> Result<usize> {
        let (extent, within) = place.covering();
        let last = self
            .extent_count
            .checked_sub(1)
            .and_then(|last| self.extents.get_mut(last));
        // Workers pack side by side, so a stream's cblocks are only nearly in order. Reading a
        // neighbour or two, or the end of a frame, is cheaper than another request.
        let reach = PAGE + self.spare_bytes.min(2 * self.ublock.len());
        let reaches =
            |last: &&mut Extent| (last.offset..=last.end() + reach as u64).contains(&extent.offset);
        if let Some(last) = last.filter(reaches) {
            let (start, distance) = (
                self.read_bytes - last.len,
                (extent.offset - last.offset) as usize,
            );
            self.spare_bytes -= distance.saturating_sub(last.len + PAGE);
            last.len = last.len.max(distance + extent.len);
            self.read_bytes = start + last.len;
            return Ok(start + distance + within);
        }
        *self
            .extents
            .get_mut(self.extent_count)
            .ok_or(Error::Internal)? = extent;
        self.extent_count += 1;
        self.read_bytes += extent.len;
        Ok(self.read_bytes - extent.len + within)
    }

    /// Unpacks a planned ublock into `ublock`. `read` is what the disk gave.
    pub(super) fn unpack<P: Platform>(
        &mut self,
        planned: &Planned,
        read: Result<&[u8]>,
        codecs: &mut P::Codecs,
        geometry: &Geometry,
    ) -> Result {
        for (piece, source) in planned.each() {
            let from = if source.on_disk.is_some() {
                read?
            } else {
                &self.copies
            };
            let cblock = span(from, source.at as usize, source.label.len as usize)?;
            let (at, len) = piece.span(geometry);
            let label = (source.label, geometry.shape().checksum);
            let parts = Parts::BITS - planned.supplied.leading_zeros();
            let wanted = len.min(parts as usize * geometry.part_bytes());
            unpack_start::<P>(
                codecs,
                label,
                cblock,
                span_mut(&mut self.ublock, at, len)?,
                wanted,
            )?;
        }
        Ok(())
    }
}

impl Planned {
    fn each(&self) -> impl Iterator<Item = (Piece, Source)> {
        (Piece::ALL.into_iter().zip(self.sources))
            .filter_map(|(piece, source)| Some((piece, source?)))
    }
}

struct Resolved {
    origins: [Option<Origin>; PIECES],
    hidden: Parts,
}

impl<P: Platform, R: Request> State<P, R> {
    /// Where these parts come from, below the ucache. `None` if a leaf must be read first.
    fn resolve(&mut self, block: u64, parts: Parts) -> Result<Option<Resolved>> {
        let (mut origins, mut left, mut hidden) = ([None; PIECES], parts, 0);
        let cached = self.ccache.pieces(block);
        for ((piece, slot), origin) in Piece::ALL.into_iter().zip(cached).zip(&mut origins).rev() {
            let Some(slot) = slot else { continue };
            hidden |= piece.parts() | self.ccache.get(slot)?.cached.hidden;
            let holds = if piece == Piece::WHOLE {
                !hidden
            } else {
                piece.parts()
            };
            if left & holds != 0 {
                (*origin, left) = (Some(Origin::Cached(slot)), left & !holds);
            }
        }
        if left == 0 {
            return Ok(Some(Resolved { origins, hidden }));
        }
        let Some(mapping) = self.store.table.lookup_parts(block, left) else {
            return Ok(None);
        };
        hidden |= mapping.patched();
        for (piece, origin) in Piece::ALL.into_iter().zip(&mut origins).rev() {
            let entry = mapping.get(piece);
            // A part that a cached whole cblock hides has a patch, unless that was zeros over zeros.
            let is_needed = match piece {
                Piece::WHOLE => left != 0,
                _ => {
                    left & piece.parts() != 0
                        && (entry != Entry::NONE || hidden & piece.parts() != 0)
                }
            };
            if is_needed {
                let entry = match (entry, mapping.get(Piece::WHOLE)) {
                    (Entry::NONE, whole) if whole != Entry::NONE => Entry::LOST,
                    _ => entry,
                };
                let found = entry.located(self.store.geometry())?;
                *origin = Some(found.map_or(Origin::Zeros, |(place, segment)| {
                    Origin::Stored(place, segment)
                }));
                left &= !piece.parts();
            }
        }
        Ok(Some(Resolved { origins, hidden }))
    }

    /// Whether the plan has room for these pieces, and they can be had now.
    fn check_origins(&self, plan: &mut Plan, origins: &[Option<Origin>; PIECES]) -> Result<Step> {
        let (mut copied, mut read, mut extents) =
            (plan.copied_bytes, plan.read_bytes, plan.extent_count);
        for origin in origins.iter().flatten() {
            match *origin {
                Origin::Zeros => {}
                Origin::Cached(slot) => copied += self.ccache.get(slot)?.bytes.len(),
                Origin::Stored(place, _) => match self.store.log.find(place) {
                    Copy::InFlight => return Ok(Step::Busy),
                    Copy::InMemory(cblock) => copied += cblock.len(),
                    Copy::OnDisk => {
                        (read, extents) = (read + place.covering().0.len + PAGE, extents + 1)
                    }
                },
            }
        }
        plan.spare_bytes = plan.most_read_bytes.saturating_sub(read);
        let fits = plan.len < plan.blocks.len()
            && copied <= plan.copies.len()
            && read <= plan.most_read_bytes
            && extents <= plan.extents.len();
        Ok(if fits { Step::Added } else { Step::Full })
    }

    /// Adds what a ublock lacks of `wanted` to a plan, and claims it. A read is given the rest.
    pub(super) fn plan_block(
        &mut self,
        plan: &mut Plan,
        (span, wanted): (Span, Parts),
        purpose: Purpose,
        request: Option<&mut R>,
    ) -> Result<Step> {
        let found = self.ucache.find(span.block);
        let (valid, dirty) = found.map_or((0, 0), |(_, ublock)| (ublock.valid, ublock.dirty));
        let (slot, missing) = (found.map(|(slot, _)| slot), wanted & !valid);
        let is_demand = matches!(purpose, Purpose::Read | Purpose::Modify);
        if is_demand && found.is_some_and(|(_, ublock)| ublock.bytes.is_none()) {
            return Ok(Step::Busy);
        }
        if missing != 0 {
            // The first read of a ublock unpacks only as far as it must. Most have no second.
            let useful = match (purpose, slot) {
                (Purpose::Read, None) => Parts::MAX >> missing.leading_zeros(),
                _ => Parts::MAX,
            };
            let step = self.plan_missing(
                plan,
                Planned {
                    span,
                    missing,
                    is_current: dirty == 0,
                    supplied: useful & !valid,
                    ..Planned::default()
                },
                purpose,
            )?;
            if step != Step::Added {
                return Ok(step);
            }
        }
        let mut is_hit = missing == 0;
        if let Some((slot, request)) = slot.zip(request) {
            let ublock = self.ucache.touch(slot)?;
            is_hit &= !core::mem::take(&mut ublock.prefetched);
            span.deliver(valid, ublock.bytes.as_deref().unwrap_or_default(), request);
        }
        match (is_demand, is_hit) {
            (false, _) => {}
            (true, true) => self.counters.ucache_hits += 1,
            (true, false) => self.counters.ucache_misses += 1,
        }
        Ok(Step::Added)
    }

    fn plan_missing(
        &mut self,
        plan: &mut Plan,
        mut planned: Planned,
        purpose: Purpose,
    ) -> Result<Step> {
        let block = planned.span.block;
        if self.claims.has(block) {
            return Ok(if purpose == Purpose::Fetch {
                Step::Added
            } else {
                Step::Busy
            });
        }
        let resolved = self.resolve(block, planned.missing)?;
        let is_stored = |origin: &Option<Origin>| matches!(origin, Some(Origin::Stored(..)));
        let needs_disk = resolved
            .as_ref()
            .is_none_or(|it| it.origins.iter().any(is_stored));
        match purpose {
            Purpose::Read if needs_disk => self.stream.note_miss(planned.span.offset),
            Purpose::Unpack if needs_disk && !self.stream.uses_disk => return Ok(Step::Added),
            Purpose::Fetch if !needs_disk => return Ok(Step::Added),
            _ => {}
        }
        let Some(Resolved {
            mut origins,
            hidden,
        }) = resolved
        else {
            return Ok(Step::NeedsLeaf);
        };
        if purpose == Purpose::Fetch {
            origins = origins.map(|origin| origin.filter(|_| is_stored(&origin)));
        }
        match self.check_origins(plan, &origins)? {
            Step::Added => self.claims.claim(block)?,
            other => return Ok(other),
        }
        let (mut supplied, mut is_miss) = (0, needs_disk);
        for ((piece, origin), source) in Piece::ALL
            .into_iter()
            .zip(origins)
            .zip(&mut planned.sources)
        {
            let Some(origin) = origin else { continue };
            supplied |= if piece == Piece::WHOLE {
                !hidden
            } else {
                piece.parts()
            };
            *source = Some(match origin {
                Origin::Zeros => plan.copy(Label::default(), &[])?,
                Origin::Cached(slot) => {
                    is_miss |= self.ccache.touch(slot)?;
                    let found = self.ccache.get(slot)?;
                    plan.copy(found.cached.label, found.bytes)?
                }
                Origin::Stored(place, segment) => match self.store.log.find(place) {
                    Copy::InMemory(cblock) => plan.copy(place.label, cblock)?,
                    _ => Source {
                        label: place.label,
                        at: plan.read(place)? as u32,
                        on_disk: Some((segment, self.store.segments.uses(segment))),
                    },
                },
            });
        }
        let is_zeros = origins
            .iter()
            .flatten()
            .all(|it| matches!(it, Origin::Zeros));
        match is_miss {
            _ if purpose == Purpose::Fetch || is_zeros => {}
            true => self.counters.ccache_misses += 1,
            false => self.counters.ccache_hits += 1,
        }
        planned.supplied &= supplied & self.store.geometry().all_parts();
        planned.hidden = hidden;
        *plan.blocks.get_mut(plan.len).ok_or(Error::Internal)? = planned;
        plan.len += 1;
        Ok(Step::Added)
    }

    /// Whether a segment that was read for this ublock may have been reused by then.
    pub(super) fn is_stale(&self, planned: &Planned) -> bool {
        let mut read = planned.each().filter_map(|(_, source)| source.on_disk);
        read.any(|(segment, uses)| self.store.segments.uses(segment) != uses)
    }

    /// Keeps the cblocks that were read for a ublock that nothing has overwritten.
    pub(super) fn offer_cblocks(
        &mut self,
        planned: &Planned,
        read: &[u8],
        prefetched: bool,
    ) -> Result {
        for (piece, source) in planned
            .each()
            .filter(|(_, it)| planned.is_current && it.on_disk.is_some())
        {
            let hidden = if piece == Piece::WHOLE {
                planned.hidden
            } else {
                0
            };
            let mut cached = Cached::new(source.label, hidden);
            cached.prefetched = prefetched;
            let cblock = span(read, source.at as usize, source.label.len as usize)?;
            self.ccache
                .offer(planned.span.block, piece, cached, cblock)?;
        }
        Ok(())
    }

    /// Keeps these parts of an unpacked ublock, if the ucache has room. `bytes` is then undefined.
    pub(super) fn offer_ublock(
        &mut self,
        block: u64,
        parts: Parts,
        bytes: &mut Bytes,
        prefetched: bool,
    ) -> Result {
        let Some(slot) = self.ucache.obtain(block)? else {
            return Ok(());
        };
        let ublock = self.ucache.touch(slot)?;
        match &mut ublock.bytes {
            _ if ublock.packing => return Ok(()),
            Some(held) if ublock.valid == 0 => core::mem::swap(held, bytes),
            Some(held) => copy_parts(parts & !ublock.valid, bytes, held, self.store.geometry()),
            None => return Ok(()),
        }
        (ublock.valid, ublock.prefetched) = (ublock.valid | parts, prefetched);
        Ok(())
    }
}
