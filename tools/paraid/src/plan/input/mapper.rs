// SPDX-License-Identifier: GPL-2.0

//! Finds the disks that the files of a job would wake.

use crate::stack::{FileMap, Stack};
use crate::{disks::Disks, md::layout::Access, set::Set};
use anyhow::{ensure, Context, Result};
use std::rc::Rc;
use std::{collections::HashMap, fs::Metadata, ops::Range, os::unix::fs::MetadataExt, path::Path};

/// Maps the files of a job, which must all be on one set.
#[derive(Default)]
pub struct Mapper {
    stacks: HashMap<u64, Rc<Stack>>,
    /// The set, and its disks that sleep in the lowest gear.
    pub(crate) set: Option<(Set, Disks)>,
}

impl Mapper {
    pub fn use_set(&mut self, name: &str) -> Result<()> {
        if let Some((set, _)) = &self.set {
            ensure!(
                set.name() == name,
                "it is on set {name}, but the job is on {}: plan for one set at a time",
                set.name()
            );
            return Ok(());
        }
        let set = Set::open(name)?;
        let sleepers = set.status()?.sleepers();
        self.set = Some((set, sleepers));
        Ok(())
    }

    /// Dirty pages are left alone: reading them needs no disk.
    pub(super) fn map(&mut self, path: &Path, facts: &Metadata) -> Result<FileMap> {
        if !self.stacks.contains_key(&facts.dev()) {
            let stack = Stack::under(path)?;
            self.use_set(&stack.set)
                .with_context(|| format!("{path:?}"))?;
            self.stacks.insert(facts.dev(), Rc::new(stack));
        }
        FileMap::on(self.stacks[&facts.dev()].clone(), path, false)
    }

    /// The disks that must wake for an access in the lowest gear.
    pub(super) fn wakes(&self, map: &FileMap, bytes: Range<u64>, access: Access) -> Result<Disks> {
        let (set, sleepers) = self.set.as_ref().context("no set is open")?;
        set.cold_disks(map.spans(bytes, access), *sleepers)
    }
}
