// SPDX-License-Identifier: GPL-2.0

//! Sends requests to one running set.

use super::status::Status;
use crate::control::{self, Control};
use crate::{disks::Disks, md::Span};
use anyhow::{ensure, Context, Result};
use paraid_engine::protocol::field::List;
use paraid_engine::protocol::gears::request::{Order, Request};
use paraid_engine::protocol::gears::{status::Line, wakes::WakeLine};
use paraid_engine::request::{MemberRange, MAX_WANTED};
use paraid_engine::{superblock::Name, zone::EXTENT};

/// As many of the longest spans as fit in one request.
const SPANS_PER_REQUEST: usize = 96;

fn ranges(spans: &[Span]) -> Vec<MemberRange> {
    spans.iter().map(|&span| span.into()).collect()
}

/// Leases that are taken through it end when it is dropped.
pub struct Set {
    name: Name,
    control: Control,
}

impl Set {
    pub fn open(name: &str) -> Result<Self> {
        Ok(Self {
            name: Name::new(name).with_context(|| format!("{name:?} is not the name of a set"))?,
            control: Control::open()?,
        })
    }

    pub fn name(&self) -> &str {
        self.name.as_str()
    }

    pub fn is_running(&self) -> Result<bool> {
        Ok(self
            .control
            .running_sets()?
            .iter()
            .any(|name| name == self.name()))
    }

    pub fn call(&self, order: Order) -> Result<String> {
        self.control.call(&Request::Running(self.name, order))
    }

    /// Sends a request about ranges in as many parts as it takes, and joins the replies.
    fn call_on<'a>(
        &self,
        ranges: &'a [MemberRange],
        order: fn(List<'a, MemberRange>) -> Order<'a>,
    ) -> Result<String> {
        let call = |part| Ok(self.call(order(List::of(part)))?.trim().to_owned());
        ranges.chunks(SPANS_PER_REQUEST).map(call).collect()
    }

    pub fn pin(&self, spans: &[Span]) -> Result<()> {
        self.call_on(&ranges(spans), Order::Pin).map(drop)
    }

    pub fn unpin(&self, spans: &[Span]) -> Result<()> {
        self.call_on(&ranges(spans), Order::Unpin).map(drop)
    }

    /// Takes spans into the hot zone, without pinning them.
    pub fn want(&self, spans: &[Span]) -> Result<()> {
        // Each may end in an extent more than its length takes.
        let most = (MAX_WANTED / SPANS_PER_REQUEST - 1) as u64 * EXTENT;
        let parts = spans.iter().flat_map(|&Span { slot, offset, len }| {
            let starts = (0..len).step_by(most as usize);
            starts.map(move |done| {
                MemberRange::from(Span {
                    slot,
                    offset: offset + done,
                    len: most.min(len - done),
                })
            })
        });
        self.call_on(&parts.collect::<Vec<_>>(), Order::Want)
            .map(drop)
    }

    /// The recent wakes, oldest first.
    pub fn wakes(&self) -> Result<Vec<WakeLine>> {
        Ok(WakeLine::all(&self.call(Order::Wakes)?).collect::<Result<_, _>>()?)
    }

    /// Those of `spans` that the lowest gear cannot read without a spin-up.
    pub fn cold(&self, spans: &[Span]) -> Result<Vec<Span>> {
        let reply = self.call_on(&ranges(spans), Order::Resident)?;
        ensure!(reply.len() == spans.len(), control::BAD_REPLY);
        let answers = spans.iter().zip(reply.bytes());
        Ok(answers
            .filter(|pair| pair.1 != b'1')
            .map(|pair| *pair.0)
            .collect())
    }

    /// Those of `sleepers` that must spin for `spans` to be read.
    pub fn cold_disks(&self, mut spans: Vec<Span>, sleepers: Disks) -> Result<Disks> {
        spans.retain(|span| sleepers.contains(span.slot));
        Ok(self.cold(&spans)?.iter().map(|span| span.slot).collect())
    }

    pub fn status(&self) -> Result<Status> {
        Status::fetch_through(&self.control, self.name)
    }
}
