// SPDX-License-Identifier: GPL-2.0

//! Reads frames a window at a time, and goes on past sectors that the disk will not read.

use super::super::geometry::{Geometry, PAGE};
use super::super::io::{self, Extent};
use super::super::platform::{Platform, Thread};
use super::super::slices::span_mut;
use super::super::{Error, Result};
use super::entry::Place;
use super::frame::{Descriptor, Record};
use super::segments::Head;
use crate::engine::common::io::Action;
use crate::engine::common::memory::Table;
use core::iter::once;

pub(in super::super) struct Window<P: Platform> {
    geometry: Geometry,
    buffer: P::Transfer,
    held: Extent,
    /// For each page that is held, whether the disk would not read it. It is then zeros.
    unreadable: Table<bool>,
}

impl<P: Platform> Window<P> {
    pub(in super::super) fn new(platform: &P, thread: Thread, geometry: Geometry) -> Result<Self> {
        Ok(Self {
            geometry,
            buffer: io::buffer(platform, thread, geometry.max_frame_bytes())?,
            held: Extent::default(),
            unreadable: P::BUDGET.table(geometry.max_frame_bytes() / PAGE, || Ok(false))?,
        })
    }

    /// Drops what it holds, which the disk may no longer.
    pub(in super::super) fn reset(&mut self, geometry: Geometry) {
        (self.geometry, self.held) = (geometry, Extent::default());
    }

    /// Reads as much as a frame at `head` may take.
    pub(super) async fn read(&mut self, platform: &P, head: Head) -> Result {
        let (offset, len) = (head.offset(&self.geometry), head.room(&self.geometry));
        self.held = Extent { offset, len };
        self.unreadable.fill(false);
        if len == 0
            || io::read(platform, &mut self.buffer, offset, len)
                .await
                .is_ok()
        {
            return Ok(());
        }
        for (at, unreadable) in (0..len).step_by(PAGE).zip(self.unreadable.iter_mut()) {
            let page = Extent {
                offset: offset + at as u64,
                len: PAGE,
            };
            let read = io::run(
                platform,
                &mut self.buffer,
                once(page.command(Action::Read, at)),
            );
            *unreadable = read.await.is_err();
            if *unreadable {
                span_mut(&mut self.buffer, at, PAGE)?.fill(0);
            }
        }
        Ok(())
    }

    /// What is held from this offset on.
    fn from(&self, offset: u64) -> &[u8] {
        let at = offset
            .checked_sub(self.held.offset)
            .and_then(|at| usize::try_from(at).ok());
        at.and_then(|at| self.buffer.get(at..self.held.len))
            .unwrap_or_default()
    }

    /// Every descriptor that is held.
    pub(in super::super) fn scan(&self) -> impl Iterator<Item = Descriptor> + '_ {
        Descriptor::scan::<P>(self.from(self.held.offset))
    }

    /// Either descriptor of a frame at `head` that `is_wanted`. The whole frame is then held. If
    /// there is none, the window starts at `head`.
    pub(in super::super) async fn find(
        &mut self,
        platform: &P,
        head: Head,
        is_wanted: impl Fn(&Descriptor) -> bool,
    ) -> Result<Option<Descriptor>> {
        let (offset, room) = (head.offset(&self.geometry), head.room(&self.geometry));
        let is_due = |it: &Descriptor| it.offset == offset && it.len <= room && is_wanted(it);
        let rest = self.from(offset);
        let first = Descriptor::scan::<P>(rest.get(..PAGE).unwrap_or_default()).find(is_due);
        // A page that could not be read for an earlier frame gets another try for its own.
        let is_whole = |it: &Descriptor| it.len <= rest.len() && self.is_readable(offset, it.len);
        if first.as_ref().is_some_and(is_whole) {
            return Ok(first);
        }
        self.read(platform, head).await?;
        Ok(self.scan().find(is_due))
    }

    /// Whether the disk read all of these pages, which are held.
    pub(in super::super) fn is_readable(&self, offset: u64, len: usize) -> bool {
        let first = offset.saturating_sub(self.held.offset) as usize / PAGE;
        !self
            .unreadable
            .iter()
            .skip(first)
            .take(len / PAGE)
            .any(|&bad| bad)
    }

    /// Whether the disk read none of what is held.
    pub(in super::super) fn is_dead(&self) -> bool {
        self.unreadable
            .iter()
            .take(self.held.len / PAGE)
            .all(|&bad| bad)
    }

    pub(in super::super) fn has_cblock(&self, place: Place) -> bool {
        let (extent, _) = place.covering();
        self.is_readable(extent.offset, extent.len)
    }

    /// Verifies the records of the frame that `find` gave, and repairs them if it can.
    pub(in super::super) fn repair(&mut self, frame: &Descriptor) -> Result {
        let at = frame
            .offset
            .checked_sub(self.held.offset)
            .ok_or(Error::Internal)?;
        frame.repair::<P>(
            span_mut(&mut self.buffer, at as usize, frame.len)?,
            &self.geometry,
        )
    }

    /// A record of the repaired frame, and its cblock.
    pub(in super::super) fn record(
        &self,
        frame: &Descriptor,
        index: usize,
    ) -> Result<(Record, &[u8])> {
        frame.record(self.from(frame.offset), index, &self.geometry)
    }
}
