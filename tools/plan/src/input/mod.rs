// SPDX-License-Identifier: GPL-2.0

//! Turns a user's files or JSON into tasks.

mod files;
mod json;

pub use files::{from_list, from_paths};
pub use json::from_json;

use crate::stack::{Access, FileMap, Stack};
use crate::{planner::Task, set::Set, Disks};
use anyhow::{ensure, Context, Result};
use std::collections::HashMap;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::{ffi::OsString, fs::File, fs::Metadata, ops::Range, path::Path, rc::Rc};

const MAX_INPUT_BYTES: u64 = 512 << 20;

#[derive(Default)]
pub struct Job {
    pub names: Vec<OsString>,
    pub tasks: Vec<Task>,
}

/// Reads a file, or standard input for `-`. A byte-order mark is dropped, and UTF-16 becomes UTF-8.
fn read(path: &Path) -> Result<Vec<u8>> {
    let too_large = "it is over 512 MiB: split the job";
    let source: Box<dyn Read> = match path == Path::new("-") {
        true => Box::new(io::stdin()),
        false => {
            let file = File::open(path)?;
            ensure!(file.metadata()?.len() <= MAX_INPUT_BYTES, too_large);
            Box::new(file)
        }
    };
    let mut bytes = Vec::new();
    source.take(MAX_INPUT_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_INPUT_BYTES, too_large);
    let (unit, text): (fn([u8; 2]) -> u16, _) = match &bytes[..] {
        [0xEF, 0xBB, 0xBF, text @ ..] => return Ok(text.into()),
        [0xFF, 0xFE, text @ ..] => (u16::from_le_bytes, text),
        [0xFE, 0xFF, text @ ..] => (u16::from_be_bytes, text),
        _ => return Ok(bytes),
    };
    let pairs = text.chunks_exact(2);
    let whole = pairs.remainder().is_empty();
    let units: Vec<_> = pairs.map(|pair| unit([pair[0], pair[1]])).collect();
    let text = String::from_utf16(&units).ok().filter(|_| whole);
    Ok(text
        .context("its UTF-16 is damaged: save it as UTF-8")?
        .into())
}

/// Maps the files of a job, which must all be on one set.
#[derive(Default)]
pub struct Mapper {
    stacks: HashMap<u64, Rc<Stack>>,
    /// The set, and its disks that sleep in the lowest gear.
    pub set: Option<(Set, Disks)>,
}

impl Mapper {
    pub fn use_set(&mut self, name: &str) -> Result<()> {
        if let Some((set, _)) = &self.set {
            ensure!(
                set.name == name,
                "it is on set {name}, but the job is on {}: plan for one set at a time",
                set.name
            );
            return Ok(());
        }
        let set = Set::open(name)?;
        let sleepers = set.status()?.sleepers();
        self.set = Some((set, sleepers));
        Ok(())
    }

    /// Dirty pages are left alone: reading them needs no disk.
    fn map(&mut self, path: &Path, facts: &Metadata) -> Result<FileMap> {
        if !self.stacks.contains_key(&facts.dev()) {
            let stack = Stack::under(path)?;
            self.use_set(&stack.set)
                .with_context(|| format!("{path:?}"))?;
            self.stacks.insert(facts.dev(), Rc::new(stack));
        }
        FileMap::on(self.stacks[&facts.dev()].clone(), path, false)
    }

    /// The disks that must wake for an access in the lowest gear.
    fn wakes(&self, map: &FileMap, bytes: Range<u64>, access: Access) -> Result<Disks> {
        let (set, sleepers) = self.set.as_ref().context("no set is open")?;
        set.cold_disks(map.spans(bytes, access), *sleepers)
    }
}
