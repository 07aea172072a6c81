// SPDX-License-Identifier: GPL-2.0

//! Finds the file that a process was reading when it woke the disks. The monitor looks while the
//! process still waits for them, and leaves a note for `pdadm why`.

use crate::md::layout::Access;
use crate::set::{Set, Status};
use crate::stack::{FileMap, Stack};
use crate::system::{runtime, sysfs};
use anyhow::Result;
use nix::libc;
use paraid_engine::protocol::gears::{status::Power, wakes::WakeLine};
use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io::Write, rc::Rc};

const NOTES: &str = "wakes";

/// A wake's number and time, which tell it from that of an earlier run of the set.
type Key = (u64, u64);

pub(super) fn noted(name: &str) -> BTreeMap<Key, String> {
    let notes = fs::read(runtime::path(name, NOTES)).ok();
    let notes: Option<Vec<_>> = notes.and_then(|notes| serde_json::from_slice(&notes).ok());
    notes.into_iter().flatten().collect()
}

/// Looks for the files of the wakes that have just begun.
pub fn note_files(client: &Set) -> Result<()> {
    let wakes = client.wakes()?;
    let (set, mut notes) = (client.status()?, noted(client.name()));
    let is_recent = |wake: &&WakeLine| {
        wake.still_up != 0 && wake.up_ms < u64::from(set.settings.wake_timeout_s) * 1000
    };
    let new = wakes
        .iter()
        .filter(is_recent)
        .filter(|wake| !notes.contains_key(&(wake.number, wake.unix_s)));
    let found: Vec<_> = new
        .filter_map(|wake| Some(((wake.number, wake.unix_s), find(&set, wake)?)))
        .collect();
    if !found.is_empty() {
        notes.retain(|key, _| wakes.iter().any(|wake| (wake.number, wake.unix_s) == *key));
        notes.extend(found);
        let mut file = runtime::open(set.name(), NOTES)?;
        file.set_len(0)?;
        file.write_all(&serde_json::to_vec(&Vec::from_iter(notes))?)?;
    }
    Ok(())
}

fn find(set: &Status, wake: &WakeLine) -> Option<String> {
    let (member, offset) = wake.member.zip(wake.offset)?;
    let open = open_files(set, wake.pid?);
    // A file's map may itself lie on a disk that sleeps.
    let may_map = set.disks.iter().all(|disk| disk.power != Power::Standby);
    let has_the_read = |(link, stack): &&(PathBuf, Rc<Stack>)| {
        let mut is_there = false;
        if let Ok(map) = FileMap::on(stack.clone(), link, false) {
            map.map(0..u64::MAX, Access::Read, |_, span| {
                is_there |=
                    span.slot == member && (span.offset..span.offset + span.len).contains(&offset);
            });
        }
        is_there
    };
    let (link, _) = match may_map {
        true => open.iter().find(has_the_read)?,
        false => {
            let awaited = awaited_files(wake.pid?);
            let is_awaited = |(link, _): &&(PathBuf, _)| {
                identity(link).is_some_and(|file| awaited.contains(&file))
            };
            let mut candidates = open.iter().filter(is_awaited);
            candidates.next().filter(|_| candidates.next().is_none())?
        }
    };
    Some(fs::read_link(link).ok()?.to_string_lossy().into())
}

fn identity(link: &Path) -> Option<(u64, u64)> {
    let facts = link.metadata().ok()?;
    Some((facts.dev(), facts.ino()))
}

/// The files that a process's threads are blocked in reading.
fn awaited_files(pid: u32) -> Vec<(u64, u64)> {
    let process = Path::new("/proc").join(pid.to_string());
    let awaited = |thread: String| {
        let call = sysfs::text(process.join("task").join(thread).join("syscall"));
        let mut words = call.split(' ');
        let source = match words.next()?.parse().ok()? {
            libc::SYS_read | libc::SYS_pread64 | libc::SYS_readv | libc::SYS_preadv => words.next(),
            libc::SYS_preadv2 | libc::SYS_splice | libc::SYS_copy_file_range => words.next(),
            _ => None,
        };
        let descriptor = u32::from_str_radix(source?.strip_prefix("0x")?, 16).ok()?;
        identity(&process.join("fd").join(descriptor.to_string()))
    };
    let threads = sysfs::names(process.join("task")).into_iter();
    threads.filter_map(awaited).collect()
}

/// The links in /proc to the files of the set that a process has open or mapped, one for each file.
fn open_files(set: &Status, pid: u32) -> Vec<(PathBuf, Rc<Stack>)> {
    let links = ["fd", "map_files"].into_iter().flat_map(|kind| {
        let folder = Path::new("/proc").join(pid.to_string()).join(kind);
        sysfs::names(&folder)
            .into_iter()
            .map(move |name| folder.join(name))
    });
    let (mut stacks, mut files) = (BTreeMap::new(), BTreeMap::new());
    for link in links {
        let Some(facts) = link.metadata().ok().filter(|facts| facts.is_file()) else {
            continue;
        };
        let stack = stacks.entry(facts.dev()).or_insert_with(|| {
            Stack::under(&link)
                .ok()
                .filter(|stack| stack.set == set.name())
                .map(Rc::new)
        });
        if let Some(stack) = stack {
            files
                .entry((facts.dev(), facts.ino()))
                .or_insert((link, stack.clone()));
        }
    }
    files.into_values().collect()
}

#[test]
fn only_a_file_that_is_being_read_is_awaited() {
    use std::process::{Command, Stdio};
    let mut command = Command::new("cat");
    let mut reader = (command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()).unwrap();
    let input = identity(format!("/proc/{}/fd/0", reader.id()).as_ref()).unwrap();
    let is_awaited = (0..6000).any(|_| {
        std::thread::sleep(std::time::Duration::from_millis(10));
        awaited_files(reader.id()) == [input]
    });
    reader.wait().unwrap();
    assert!(is_awaited);
    assert_eq!(awaited_files(reader.id()), []);
}
