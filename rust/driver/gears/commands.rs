// SPDX-License-Identifier: GPL-2.0

//! The control requests for sets.

use super::running::{close, Running};
use super::worker::{Worker, UNKNOWN_SET};
use super::{devices, platform::Kernel, replace::replace, status, volume};
use crate::driver::error::ControlError;
use crate::engine::gears::request::Consent;
use crate::engine::gears::{hint::Hint, layout::JournalSize};
use crate::engine::gears::{set::Route, set::Set, superblock::Name, Error};
use crate::engine::protocol::field::{Device, List, Word};
use crate::engine::protocol::gears::reply::{LostRange, Replaced};
use crate::engine::protocol::gears::request::{Order, TOP};
use crate::engine::protocol::gears::{status::Line, wakes::WakeLine};
use crate::sys;
use core::fmt::Write;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};
use kernel::prelude::*;
use kernel::sync::{new_mutex, Mutex};

const WAKE_POLL_MS: u32 = 100;
/// This many lost ranges fit a reply, however large their numbers.
const RANGES_PER_REPLY: usize = 1024;

/// Owns the leases that were taken through one open control file. Its address is its identity.
#[derive(Default)]
pub(crate) struct LeaseOwner {
    has_leased: AtomicBool,
}

impl LeaseOwner {
    fn id(&self) -> u64 {
        core::ptr::from_ref(self) as u64
    }
}

/// Every running set.
#[pin_data]
pub(crate) struct Sets {
    #[pin]
    running: Mutex<KVec<Running>>,
}

impl Sets {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self { running <- new_mutex!(KVec::new()) })
    }

    pub(crate) fn pause(&self) {
        for set in self.running.lock().iter() {
            // A set in the list has not stopped.
            let _ = set.worker.control(async |task| task.pause().await);
        }
    }

    pub(crate) fn resume(&self) {
        self.each(Set::resume);
    }

    pub(crate) fn release_leases(&self, owner: &LeaseOwner) {
        if owner.has_leased.load(SeqCst) {
            self.each(|engine| engine.release(owner.id()));
        }
    }

    fn each(&self, work: impl Fn(&mut Set<Kernel>)) {
        self.running
            .lock()
            .iter()
            .for_each(|set| set.worker.with(&work));
    }

    pub(crate) fn list(&self, reply: &mut dyn Write) -> Result<(), ControlError> {
        let sets = self.running.lock();
        Ok(sets
            .iter()
            .try_for_each(|set| writeln!(reply, "{}", set.name.as_str()))?)
    }

    pub(crate) fn assemble(
        &self,
        name: Name,
        consent: Consent,
        devices: List<'_, Device>,
    ) -> Result<(), ControlError> {
        let mut sets = self.running.lock();
        if sets.iter().any(|set| set.name == name) {
            return Err(ControlError::Request(
                EEXIST,
                "a set of that name is already running",
            ));
        }
        let number = (0..sets.len())
            .find(|&number| sets.iter().all(|set| set.number != number))
            .unwrap_or(sets.len());
        sets.reserve(1, GFP_KERNEL)?;
        let running = Running::assemble(name, number, devices, consent)?;
        sets.push(running, GFP_KERNEL)?;
        Ok(sets.last_mut().map_or(Ok(()), Running::add_disks)?)
    }

    /// Retries for as long as the disks are waking, with no lock held in between.
    pub(crate) fn handle(
        &self,
        name: Name,
        order: &Order<'_>,
        owner: &LeaseOwner,
        reply: &mut dyn Write,
    ) -> Result<(), ControlError> {
        loop {
            match self.handle_once(name, order.clone(), owner, reply) {
                Err(ControlError::Gears(Error::Waking)) if current!().signal_pending() => {
                    return Err(EINTR.into())
                }
                Err(ControlError::Gears(Error::Waking)) => sys::sleep_ms(WAKE_POLL_MS),
                outcome => return outcome,
            }
        }
    }

    fn handle_once(
        &self,
        name: Name,
        order: Order<'_>,
        owner: &LeaseOwner,
        reply: &mut dyn Write,
    ) -> Result<(), ControlError> {
        let mut sets = self.running.lock();
        let found = sets
            .iter_mut()
            .enumerate()
            .find(|(_, set)| set.name == name);
        let (at, set) = found.ok_or(UNKNOWN_SET)?;
        match order {
            Order::Stop => {
                let worker = set.worker.clone();
                let volume = worker.volume.try_lock();
                let has_volume = worker.with(|engine| engine.has_running_volume());
                if volume.is_none() || has_volume || !close(&set.disks) {
                    return Err(ControlError::Request(
                        EBUSY,
                        "the set is in use: unmount it and stop its md array first",
                    ));
                }
                sets.remove(at).or(Err(UNKNOWN_SET))?.stop(|| drop(sets))
            }
            Order::Status
            | Order::Replace { .. }
            | Order::Regear { .. }
            | Order::Add(_)
            | Order::Attach(_)
            | Order::Detach(_)
            | Order::Grow => {
                let outcome = handle_with_disks(set, order, reply);
                devices::drop_incoming(set);
                outcome?
            }
            order => {
                // A command that waits for one set's disks holds up no other set, and no status.
                let (worker, number) = (set.worker.clone(), set.number);
                drop(sets);
                match order {
                    Order::Volume(order) => volume::handle(&worker, number, order)?,
                    order => handle_in_engine(&worker, order, owner, reply)?,
                }
            }
        }
        Ok(())
    }
}

/// Carries out the orders that concern the set's disks or members too.
fn handle_with_disks(
    set: &mut Running,
    order: Order<'_>,
    reply: &mut dyn Write,
) -> Result<(), ControlError> {
    match order {
        Order::Status => set
            .worker
            .with(|engine| status::write(engine, set.number, reply))?,
        Order::Replace {
            slot,
            device,
            consent,
        } => {
            let replaced = match set.worker.with(|engine| {
                engine.route(slot) != Route::Failed && slot < engine.geometry().disks()
            }) {
                true => devices::replace_working(set, slot, device)?,
                false if replace(set, slot, device, consent)? => Replaced::Kept,
                false => Replaced::Blank,
            };
            write!(reply, "{}", Word(&replaced))?;
        }
        Order::Regear {
            gear_mask,
            permille,
            journal_mib,
        } => {
            let journal = journal_mib.map(JournalSize::from_mib);
            set.worker
                .control(async |task| task.regear(gear_mask, permille, journal).await)??;
            set.resize_disks();
        }
        Order::Grow => {
            set.worker.control(async |task| task.grow().await)??;
            set.resize_disks();
        }
        Order::Add(device) => devices::add(set, device)?,
        Order::Attach(device) => devices::attach(set, device)?,
        Order::Detach(slot) => devices::detach(set, slot)?,
        _ => return Err(EINVAL.into()),
    }
    Ok(())
}

/// Carries out the orders that concern only the engine.
fn handle_in_engine(
    worker: &Worker,
    order: Order<'_>,
    owner: &LeaseOwner,
    reply: &mut dyn Write,
) -> Result<(), ControlError> {
    let top = worker.with(|engine| engine.geometry().disks());
    let resolve = |gear| if gear == TOP { top } else { gear };
    match order {
        Order::Shift(gear) => worker.control(async |task| task.hold(gear.map(resolve)).await)??,
        Order::Set(words) => {
            let outcome = worker.control(async |task| {
                let settings = task.settings().updated(words)?;
                task.configure(settings).await;
                Ok(())
            })?;
            outcome.map_err(|reason| ControlError::Request(EINVAL, reason))?
        }
        Order::Sync => worker.control(async |task| task.sync())?,
        Order::Fill => worker.control(async |task| task.fill())?,
        Order::Scrub => worker.control(async |task| task.scrub())??,
        Order::Fail(slot) => worker.control(async |task| task.retire(slot).await)??,
        Order::FollowMd(report) => worker.control(async |task| task.follow_md(report).await)?,
        Order::Lost { member, from } => worker.with(|engine| {
            let lost = engine.lost_ranges(member).iter();
            let mut later = lost
                .filter(|range| range.end.0 > from)
                .take(RANGES_PER_REPLY);
            later.try_for_each(|range| {
                let (offset, len) = (range.start.0, range.end - range.start);
                writeln!(reply, "{}", LostRange { offset, len })
            })
        })?,
        Order::Power(slot, method) => {
            worker.control(async |task| task.choose_method(slot, method).await)??
        }
        Order::Lease { hint, in_s, for_s } => {
            let hint = if let Hint::Gear(gear) = hint {
                Hint::Gear(resolve(gear))
            } else {
                hint
            };
            owner.has_leased.store(true, SeqCst);
            worker.with(|engine| engine.lease(owner.id(), hint, in_s, for_s))?;
        }
        Order::Release => worker.with(|engine| engine.release(owner.id())),
        Order::Window(index, mut window) => {
            window.gear = resolve(window.gear.into()) as u8;
            worker.control(async |task| task.schedule(index, window).await)??;
        }
        Order::Rotate => worker.control(async |task| task.rotate().await)??,
        Order::Pin(ranges) => worker.control(async |task| task.pin(ranges).await)??,
        Order::Unpin(ranges) => worker.control(async |task| task.unpin(ranges).await)??,
        Order::UnpinAll => worker.control(async |task| task.unpin_all().await)??,
        Order::Resident(mut ranges) => worker.with(|engine| {
            ranges
                .clone()
                .try_for_each(|range| engine.check_range(range))?;
            ranges.try_for_each(|range| {
                Ok::<_, ControlError>(write!(reply, "{}", Word(&engine.is_resident(range)?))?)
            })
        })?,
        Order::Want(ranges) => worker.with(|engine| engine.want(ranges))?,
        Order::Unwant => worker.control(async |task| task.unwant().await)??,
        Order::Wakes => worker.with(|engine| {
            engine
                .wakes()
                .try_for_each(|wake| WakeLine::try_from(wake)?.write_to(reply))
        })?,
        _ => return Err(EINVAL.into()),
    }
    Ok(())
}
