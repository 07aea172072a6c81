// SPDX-License-Identifier: GPL-2.0

//! Works out which extents of a set the files under a path need.

use super::{ext4, file_system::FileSystem, ranges::Ranges, record::Pin, xfs};
use crate::block::Device;
use crate::md::layout::Access;
use crate::md::{coalesce, Span};
use crate::stack::{open_to_query, FileMap, Stack};
use anyhow::{bail, ensure, Context, Result};
use nix::sys::statfs;
use paraid_engine::zone::EXTENT;
use std::{os::unix::fs::MetadataExt, path::Path, rc::Rc};
use walkdir::WalkDir;

pub(super) fn file_system(
    stack: &Stack,
    folder: &Path,
    with_metadata: bool,
) -> Result<Box<dyn FileSystem>> {
    let folder = open_to_query(folder)?;
    // Delayed allocation leaves new data without a place until it is written back.
    nix::unistd::syncfs(&folder)?;
    Ok(
        match (with_metadata, statfs::fstatfs(&folder)?.filesystem_type()) {
            (false, _) => Box::new(()),
            (true, statfs::EXT4_SUPER_MAGIC) => Box::new(ext4::Ext4::open(&stack.device)?),
            (true, statfs::XFS_SUPER_MAGIC) => {
                Box::new(xfs::Xfs::open(folder, Device(stack.device.clone()))?)
            }
            _ => bail!(
            "the metadata of the file system on {} cannot be found, as that of ext4 and XFS can: \
             --no-metadata pins the data and its parity alone",
            stack.device
        ),
        },
    )
}

pub(super) fn whole_extents(Span { slot, offset, len }: Span) -> Span {
    let (offset, end) = (
        offset - offset % EXTENT,
        (offset + len).next_multiple_of(EXTENT),
    );
    Span {
        slot,
        offset,
        len: end - offset,
    }
}

/// Maps everything under the canonical `path`, and the directories that lead to it.
pub fn map_path(stack: Rc<Stack>, path: &Path, with_metadata: bool) -> Result<Pin> {
    ensure!(
        stack.array.roles.iter().all(Option::is_some),
        "the array is degraded, so some of the places are not known: pin once it is rebuilt"
    );
    let device = path.metadata()?.dev();
    let on_device = |folder: &&Path| folder.metadata().is_ok_and(|facts| facts.dev() == device);
    let ancestors: Vec<_> = path.ancestors().take_while(on_device).collect();
    let top = ancestors.last().context("the path has gone")?;
    let mut file_system = file_system(&stack, top, with_metadata)?;
    for folder in ancestors.iter().skip(1) {
        file_system.add_inode(folder, &folder.metadata()?)?;
    }
    let (mut files, mut bytes) = (0, 0);
    let mut ranges = Ranges::default();
    for entry in WalkDir::new(path).same_file_system(true) {
        let entry = entry?;
        let facts = entry.path().symlink_metadata()?;
        if facts.dev() != device {
            continue;
        }
        (file_system.add_inode(entry.path(), &facts))
            .with_context(|| format!("cannot find the metadata of {:?}", entry.path()))?;
        if facts.is_file() {
            let map = FileMap::on(stack.clone(), entry.path(), false)?;
            ranges.extend(map.extents.iter().map(|at| at.target..at.target + at.len));
            files += 1;
            bytes += facts.len();
        }
    }
    file_system.add_log()?;
    ranges.extend(file_system.finish()?);

    let mut spans: Vec<_> = stack
        .array
        .metadata
        .iter()
        .copied()
        .map(whole_extents)
        .collect();
    // Adjacent ranges have been joined, or each would add the same rows of parity.
    for range in ranges.into_sorted() {
        stack.map(range, Access::Write, |_, span| {
            spans.push(whole_extents(span))
        });
    }
    coalesce(&mut spans);
    Ok(Pin {
        path: path.as_os_str().into(),
        with_metadata,
        files,
        bytes,
        spans,
    })
}
