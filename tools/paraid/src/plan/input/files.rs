// SPDX-License-Identifier: GPL-2.0

//! One task for each file, which reads all of it.

use super::{job::Job, mapper::Mapper, source};
use crate::plan::planner::{Task, MAX_TASKS};
use crate::{md::layout::Access, power::Model};
use anyhow::{ensure, Context, Result};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use walkdir::WalkDir;

/// Linux's limit, with the final NUL.
const PATH_MAX: usize = 4096;

struct Files<'a> {
    mapper: &'a mut Mapper,
    model: &'a Model,
    /// With where each starts on its device.
    found: Vec<(u64, OsString, Task)>,
}

impl<'a> Files<'a> {
    fn new(mapper: &'a mut Mapper, model: &'a Model) -> Self {
        Self {
            mapper,
            model,
            found: Vec::new(),
        }
    }

    fn add(&mut self, path: &Path) -> Result<()> {
        ensure!(
            self.found.len() < MAX_TASKS,
            "over {MAX_TASKS} files: split the job"
        );
        // A dangling link is kept, since an archiver still wants it.
        let facts = path.metadata().or_else(|_| path.symlink_metadata());
        let facts = facts.with_context(|| format!("cannot find {path:?}"))?;
        let (mut start, mut task) = (0, Task::default());
        if facts.is_file() {
            match self.mapper.map(path, &facts) {
                Ok(map) => {
                    start = map.extents.first().map_or(0, |extent| extent.target);
                    task.disks = self.mapper.wakes(&map, 0..facts.len(), Access::Read)?;
                    task.seconds = self.model.service_s(facts.len());
                }
                // A link to a file that is not on the set is kept too, and needs no disk.
                Err(_) if path.is_symlink() => {}
                Err(error) => return Err(error),
            }
        }
        // A name that starts with `-` would be read as an option.
        let name = match path.as_os_str().as_bytes().starts_with(b"-") {
            true => Path::new(".").join(path),
            false => path.into(),
        };
        self.found.push((start, name.into(), task));
        Ok(())
    }

    /// The planner keeps this order within each group, which spares the disks seeks.
    fn finish(mut self) -> Job {
        self.found.sort_by_key(|(start, ..)| *start);
        let (names, tasks) = self.found.into_iter().map(|file| (file.1, file.2)).unzip();
        Job { names, tasks }
    }
}

/// The regular files at or under `paths`, without crossing into other file systems.
pub fn from_paths(paths: &[PathBuf], mapper: &mut Mapper, model: &Model) -> Result<Job> {
    let mut files = Files::new(mapper, model);
    for path in paths {
        for entry in WalkDir::new(path).same_file_system(true) {
            let entry = entry.with_context(|| format!("cannot walk {path:?}"))?;
            if entry.file_type().is_file() || (entry.depth() == 0 && path.is_file()) {
                files.add(entry.path())?;
            }
        }
    }
    Ok(files.finish())
}

/// Exactly the names in a list, whatever they name.
pub fn from_list(list: &Path, mapper: &mut Mapper, model: &Model) -> Result<Job> {
    let bytes = source::read(list).with_context(|| format!("cannot read {list:?}"))?;
    ensure!(
        split(&bytes).1.nth(MAX_TASKS).is_none(),
        "{list:?} has over {MAX_TASKS} names: split the job"
    );
    let mut files = Files::new(mapper, model);
    let (unit, names) = split(&bytes);
    for (number, name) in names {
        let add = |files: &mut Files| {
            ensure!(name.len() < PATH_MAX, "it is too long for a file name");
            files.add(Path::new(OsStr::from_bytes(name)))
        };
        add(&mut files).with_context(|| format!("{list:?}, {unit} {number}"))?;
    }
    Ok(files.finish())
}

/// The numbered names of a list, which NULs separate if it has any, and else line ends.
fn split(list: &[u8]) -> (&'static str, impl Iterator<Item = (usize, &[u8])>) {
    let (unit, separator) = match list.contains(&0) {
        true => ("name", 0),
        false if !list.contains(&b'\n') => ("line", b'\r'),
        false => ("line", b'\n'),
    };
    let names = list.split(move |&byte| byte == separator).map(move |name| {
        let trimmed = name.strip_suffix(b"\r").filter(|_| separator == b'\n');
        trimmed.unwrap_or(name)
    });
    (unit, (1..).zip(names).filter(|(_, name)| !name.is_empty()))
}

#[cfg(test)]
mod tests {
    use super::split;

    #[test]
    fn only_a_list_of_lines_loses_its_line_ends() {
        let names = |list| split(list).1.collect::<Vec<_>>();
        assert_eq!(names(b"a b\r\n\nc"), [(1, &b"a b"[..]), (3, b"c")]);
        assert_eq!(names(b"a b\r\rc\r"), [(1, &b"a b"[..]), (3, b"c")]);
        assert_eq!(names(b"a\nb\r\0c\0"), [(1, &b"a\nb\r"[..]), (2, b"c")]);
    }
}
