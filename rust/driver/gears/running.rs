// SPDX-License-Identifier: GPL-2.0

//! A set's life in the kernel, from assembly to stop.

use super::worker::Worker;
use super::{
    drive::Drive, member::Member, news::News, platform::Kernel, queued::Queued,
    uevents::UeventNotifier,
};
use crate::driver::error::ControlError;
use crate::engine::gears::layout::NATIVE_OFFSET;
use crate::engine::gears::request::Consent;
use crate::engine::gears::selection::{held_slot, select_with};
use crate::engine::gears::set::Set;
use crate::engine::gears::superblock::{Name, Superblock};
use crate::engine::protocol::field::Device;
use crate::sys::{self, BioPool, Disk, Limits, ModuleRef, Thread};
use kernel::{prelude::*, sync::Arc};

const POLL_MS: u32 = 100;
/// udev opens a member briefly after each change, so a busy member is tried again.
const CLOSE_ATTEMPTS: u32 = 30;

/// The fields drop in order: the members go before the thread that serves them.
pub(super) struct Running {
    pub(super) name: Name,
    pub(super) number: usize,
    /// By slot. One is absent only if memory ran out when it was to be added.
    pub(super) disks: KVec<Option<Disk<Member>>>,
    thread: Thread,
    pub(super) worker: Arc<Worker>,
    _module: ModuleRef,
}

impl Running {
    pub(super) fn assemble(
        name: Name,
        number: usize,
        devices: impl Iterator<Item = Device>,
        consent: Consent,
    ) -> Result<Self, ControlError> {
        let mut drives = KVec::new();
        for device in devices {
            drives.push(Drive::claim(device)?, GFP_KERNEL)?;
        }
        let set = build_set(name, &drives, consent)?;
        let count = set.geometry().disks();
        let (worker, thread) = Worker::spawn(set)?;
        worker.control(async |task| task.start(consent == Consent::Force).await)??;

        let mut disks = KVec::new();
        for _ in 0..count {
            disks.push(None, GFP_KERNEL)?;
        }
        Ok(Self {
            name,
            number,
            disks,
            thread,
            worker,
            _module: ModuleRef::get(),
        })
    }

    /// Adds the members that are absent. After an error the set runs on with the others, which may
    /// already be in use.
    pub(super) fn add_disks(&mut self) -> Result {
        for slot in 0..self.disks.len() {
            if let Some(None) = self.disks.get(slot) {
                *self.disks.get_mut(slot).ok_or(EINVAL)? = Some(self.add_disk(slot)?);
            }
        }
        Ok(())
    }

    fn add_disk(&self, slot: usize) -> Result<Disk<Member>> {
        let (member, size_bytes, limits) = self.worker.with(|engine| {
            let below = engine.platform().drives.iter().flatten();
            (
                engine.platform().member(slot).cloned(),
                engine.geometry().member_bytes(),
                Limits::stacked(below.map(|drive| &**drive.bdev()), NATIVE_OFFSET),
            )
        });
        Disk::add(
            format_args!("paraid{}d{slot}", self.number),
            size_bytes,
            limits,
            member.ok_or(EINVAL)?,
        )
    }

    /// Gives each member the size that the set now has for it.
    pub(super) fn resize_disks(&self) {
        let size_bytes = self.worker.with(|engine| engine.geometry().member_bytes());
        self.disks
            .iter()
            .flatten()
            .for_each(|disk| disk.resize(size_bytes));
    }

    /// Follows [`close`] of every member. `released` is called once the set's number is free.
    pub(super) fn stop(self, released: impl FnOnce()) {
        drop(self.disks);
        released();
        self.worker.stop();
        drop(self.thread);
    }
}

/// Makes later opens of these disks fail. Gives false, and changes nothing, if one is open.
pub(super) fn close<T: sys::Target>(disks: &[Option<Disk<T>>]) -> bool {
    for _ in 0..CLOSE_ATTEMPTS {
        if disks.iter().flatten().all(Disk::try_close) {
            return true;
        }
        disks.iter().flatten().for_each(Disk::reopen);
        sys::sleep_ms(POLL_MS);
    }
    false
}

/// Starts each disk, as a reset in a low gear can leave some stopped, and reads its superblock.
/// The first superblock's settings say how many disks may start at once.
#[inline(never)]
fn wake_and_read(
    drives: &[Arc<Drive>],
    pool: &Arc<BioPool>,
) -> Result<KVVec<Superblock>, ControlError> {
    let mut found = KVVec::<Superblock>::new();
    let mut unstarted = drives.iter().enumerate().peekable();
    for (at, drive) in drives.iter().enumerate() {
        let settings = found.first().map(|first| first.settings);
        let limit = at + settings.map_or(1, |settings| settings.max_spin_ups as usize);
        while let Some((_, next)) = unstarted.next_if(|&(next, _)| next < limit) {
            next.spindle.request_start();
        }
        found.push(
            drive.superblock(pool, settings.unwrap_or_default().wake_timeout_s)?,
            GFP_KERNEL,
        )?;
    }
    Ok(found)
}

/// These are kept out of line, so that only the large values of one are on the stack at a time.
#[inline(never)]
fn select(
    name: Name,
    found: &[Superblock],
    consent: Consent,
) -> Result<KBox<Superblock>, ControlError> {
    let state = KBox::new(select_with(found, consent)?, GFP_KERNEL)?;
    if state.name != name {
        return Err(ControlError::Request(
            EINVAL,
            "these disks belong to a set of another name: pdadm examine shows it",
        ));
    }
    Ok(state)
}

#[inline(never)]
fn build_set(
    name: Name,
    drives: &[Arc<Drive>],
    consent: Consent,
) -> Result<KBox<Set<Kernel>>, ControlError> {
    let pool = BioPool::new()?;
    let found = wake_and_read(drives, &pool)?;
    let state = select(name, &found, consent)?;
    let news = News::new()?;
    let (mut by_slot, mut members) = (KVec::new(), KVec::new());
    for slot in 0..state.geometry.slots() {
        let claims = found
            .iter()
            .zip(drives)
            .filter(|(superblock, _)| held_slot(superblock, &found) == Some(slot));
        let drive = claims.max_by_key(|(superblock, _)| superblock.generation);
        let drive = drive.map(|(_, drive)| drive.clone());
        if slot < state.geometry.disks() {
            let member = Member::new(drive.as_deref(), &state.geometry, slot, news.clone())?;
            members.push(Queued::new(member), GFP_KERNEL)?;
        }
        by_slot.push(drive, GFP_KERNEL)?;
    }
    let sectors = by_slot
        .iter()
        .flatten()
        .map(|drive| drive.bdev().logical_block_bytes());
    let platform = Kernel {
        name,
        sector_bytes: sectors.max().ok_or(EINVAL)?,
        drives: by_slot,
        members,
        volume: None,
        incoming: None,
        pool,
        array_pool: None,
        news,
        uevents: UeventNotifier::new(name)?,
    };
    boxed_set(platform, &state)
}

#[inline(never)]
fn boxed_set(platform: Kernel, state: &Superblock) -> Result<KBox<Set<Kernel>>, ControlError> {
    let room = KBox::new_uninit(GFP_KERNEL)?;
    Ok(room.write(Set::new(platform, state)?))
}
