// SPDX-License-Identifier: GPL-2.0

//! Decides whether what md over paraid gave is as good as what plain md gave.

use std::ops::Range;

use crate::contents::Found;
use crate::plan::Shape;
use crate::Result;

/// What a block may give over paraid, whatever it gives on plain md.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Allowed {
    Nothing,
    Error,
    Anything,
}

pub struct Oracle {
    allowed: Vec<Allowed>,
    /// The blocks whose writes the journal may hold.
    journalled: Vec<Range<usize>>,
    /// The blocks whose writes plain md refused, and md over paraid took.
    extra_writes: Vec<Range<usize>>,
}

impl Oracle {
    pub fn new(blocks: usize) -> Self {
        Self {
            allowed: vec![Allowed::Nothing; blocks],
            journalled: Vec::new(),
            extra_writes: Vec::new(),
        }
    }

    fn allow(&mut self, blocks: Range<usize>, allowed: Allowed) {
        for old in self.allowed.iter_mut().take(blocks.end).skip(blocks.start) {
            if *old < allowed {
                *old = allowed;
            }
        }
    }

    /// md's write hole: a write that fails may leave parity wrong, by the chance of timing.
    pub fn note_failed_write(&mut self, shape: Shape, blocks: Range<usize>) {
        if shape.has_parity() {
            self.allow(shape.parity_group(blocks), Allowed::Anything);
        }
    }

    pub fn note_extra_write(&mut self, shape: Shape, blocks: Range<usize>) {
        self.extra_writes.push(shape.parity_group(blocks));
    }

    pub fn note_journalled(&mut self, shape: Shape, blocks: Range<usize>) {
        self.journalled.push(shape.parity_group(blocks));
    }

    pub fn note_empty_journal(&mut self) {
        self.journalled.clear();
    }

    pub fn allow_errors(&mut self, blocks: Range<usize>) {
        self.allow(blocks, Allowed::Error);
    }

    /// A set that cannot name what it has lost has still lost no more than its journal.
    pub fn allow_unknown_loss(&mut self) {
        for blocks in self.journalled.clone() {
            self.allow(blocks, Allowed::Anything);
        }
    }

    pub fn may_fail(&self, blocks: Range<usize>) -> bool {
        let mut allowed = self.allowed.iter().take(blocks.end).skip(blocks.start);
        allowed.any(|&it| it != Allowed::Nothing)
    }

    /// With `may_be_down`, only wrong data counts.
    pub fn compare(
        &mut self,
        shape: Shape,
        plain: &[Found],
        paraid: &[Found],
        may_be_down: bool,
    ) -> Result {
        // md was forced to take a stale disk. Which of the stripe's versions it reads is chance.
        for block in (0..plain.len()).filter(|&block| plain[block] == Found::Wrong) {
            self.allow(shape.parity_group(block..block + 1), Allowed::Anything);
            // Over paraid, that disk has missed these too.
            for blocks in std::mem::take(&mut self.extra_writes) {
                self.allow(blocks, Allowed::Anything);
            }
        }
        let is_worse = |&block: &usize| match (plain[block], paraid[block]) {
            (_, Found::Wrong) => self.allowed[block] < Allowed::Anything,
            (Found::Right, Found::Error) => self.allowed[block] < Allowed::Error && !may_be_down,
            _ => false,
        };
        let worse: Vec<_> = (0..plain.len()).filter(is_worse).collect();
        let Some(&first) = worse.first() else {
            return Ok(());
        };
        Err(format!(
            "{} blocks are worse over paraid, from {:?} on. The first is {:?} on plain md and {:?} \
             over paraid",
            worse.len(),
            &worse[..worse.len().min(8)],
            plain[first],
            paraid[first]
        )
        .into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plan::Level;
    use Found::{Error, Right, Wrong};

    const MIRROR: Shape = Shape {
        level: Level::Raid1,
        devices: 2,
    };

    /// The pairs of results that fail, after `prepare`.
    fn refused(prepare: fn(&mut Oracle)) -> Vec<(Found, Found)> {
        let all = [Right, Error, Wrong];
        let pairs = all.into_iter().flat_map(|it| all.map(|other| (it, other)));
        let fails = |&(plain, paraid): &(Found, Found)| {
            let mut oracle = Oracle::new(1);
            prepare(&mut oracle);
            oracle.compare(MIRROR, &[plain], &[paraid], false).is_err()
        };
        pairs.filter(fails).collect()
    }

    #[test]
    fn lost_and_wrong_data_are_refused() {
        let strict = [(Right, Error), (Right, Wrong), (Error, Wrong)];
        assert_eq!(refused(|_| {}), strict);
        assert_eq!(refused(|it| it.note_failed_write(MIRROR, 0..1)), strict);
        assert_eq!(refused(|it| it.note_extra_write(MIRROR, 0..1)), strict);
        assert_eq!(refused(Oracle::allow_unknown_loss), strict);
    }

    #[test]
    fn a_named_loss_is_no_excuse_for_wrong_data() {
        let wrong = [(Right, Wrong), (Error, Wrong)];
        assert_eq!(refused(|it| it.allow_errors(0..1)), wrong);
    }
}
