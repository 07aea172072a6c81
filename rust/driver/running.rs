// SPDX-License-Identifier: GPL-2.0

//! A set's life in the kernel, from assembly to stop.

use super::{drive::Drive, member::Member, platform::Kernel, refusal::Refusal, worker::Worker};
use crate::engine::platform::BUFFER_BYTES;
use crate::engine::set::{elect, Set};
use crate::engine::{settings::Settings, superblock::Name};
use crate::sys::{self, Disk, Event, ModuleRef, Thread};
use kernel::{prelude::*, sync::Arc};

const POLL_MS: u32 = 100;
/// udev opens a member briefly after each change, which is no reason to refuse a stop.
const CLOSE_ATTEMPTS: u32 = 20;

/// The fields drop in order: the members go before the thread that serves them.
pub(crate) struct Running {
    pub(super) name: Name,
    pub(super) number: usize,
    disks: KVec<Disk<Member>>,
    thread: Thread,
    pub(super) worker: Arc<Worker>,
    _module: ModuleRef,
}

impl Running {
    pub(super) fn assemble(
        name: Name,
        number: usize,
        devices: &[(u32, u32)],
        allow_degraded: bool,
    ) -> Result<Self, Refusal> {
        let mut drives = claim_and_wake(devices)?;
        let mut found = KVVec::new();
        for drive in drives.iter().flatten() {
            found.push(drive.superblock()?, GFP_KERNEL)?;
        }
        let state = elect(&found, allow_degraded)?;
        if state.name != name {
            return Err(Refusal::Request(
                EINVAL,
                "these disks belong to a set of another name: pdadm examine shows it",
            ));
        }
        let geometry = state.geometry;
        let event = Arc::new(Event::new()?, GFP_KERNEL)?;
        let mut members = KVec::new();
        for slot in 0..geometry.disks() {
            let drive = found
                .iter()
                .zip(drives.iter_mut())
                .find(|(superblock, _)| superblock.slot == slot)
                .and_then(|(_, drive)| drive.take());
            members.push(Member::new(drive, &geometry, event.clone())?, GFP_KERNEL)?;
        }
        let members = Arc::new(members, GFP_KERNEL)?;
        let buffer = KVec::from_elem(0, BUFFER_BYTES, GFP_KERNEL)?;
        let platform = Kernel {
            name,
            members: members.clone(),
        };
        let worker = Worker::new(members, event, Set::new(platform, buffer, state))?;
        worker.engine.lock().start()?;

        let served = worker.clone();
        let thread = Thread::spawn(move || served.turn())?;
        let disks = add_disks(number, geometry.member_bytes(), &worker.members)?;
        Ok(Self {
            name,
            number,
            disks,
            thread,
            worker,
            _module: ModuleRef::get(),
        })
    }

    /// Bars every member from being opened, unless one is open.
    pub(super) fn close(&self) -> Result<(), Refusal> {
        for _ in 0..CLOSE_ATTEMPTS {
            if self.disks.iter().all(Disk::try_close) {
                return Ok(());
            }
            self.disks.iter().for_each(Disk::reopen);
            sys::sleep_ms(POLL_MS);
        }
        Err(Refusal::Request(
            EBUSY,
            "the set is in use: unmount it and stop its md array first",
        ))
    }

    /// Follows [`Running::close`].
    pub(super) fn stop(self) {
        drop(self.disks);
        drop(self.thread);
        self.worker.engine.lock().stop();
    }
}

/// A reset in a low gear leaves disks stopped, and some do not wake by themselves.
fn claim_and_wake(devices: &[(u32, u32)]) -> Result<KVec<Option<Drive>>, Refusal> {
    let mut drives = KVec::new();
    for &device in devices {
        drives.push(Some(Drive::claim(device)?), GFP_KERNEL)?;
    }
    drives.iter().flatten().for_each(Drive::start);
    let deadline_ms = sys::now_ms() + u64::from(Settings::default().wake_timeout_s) * 1000;
    while !drives.iter().flatten().all(Drive::is_ready) && sys::now_ms() < deadline_ms {
        sys::sleep_ms(POLL_MS);
    }
    Ok(drives)
}

fn add_disks(
    number: usize,
    size_bytes: u64,
    members: &[Arc<Member>],
) -> Result<KVec<Disk<Member>>> {
    let mut below = KVec::new();
    for drive in members.iter().filter_map(|member| member.drive.as_ref()) {
        below.push(&drive.bdev, GFP_KERNEL)?;
    }
    let mut disks = KVec::new();
    for (slot, member) in members.iter().enumerate() {
        disks.push(
            Disk::add(
                format_args!("paraid{number}d{slot}"),
                size_bytes,
                &below,
                member.clone(),
            )?,
            GFP_KERNEL,
        )?;
    }
    Ok(disks)
}
