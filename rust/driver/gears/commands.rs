// SPDX-License-Identifier: GPL-2.0

//! The requests of the control device.

use super::running::{close, Running};
use super::{platform::Kernel, refusal::Refusal, replace::replace, status};
use crate::engine::gears::hint::Hint;
use crate::engine::gears::request::Consent;
use crate::engine::gears::{set::Set, superblock::Name, Error};
use crate::engine::protocol::field::{Device, List, Word};
use crate::engine::protocol::gears::reply::{LostRange, Replaced};
use crate::engine::protocol::gears::request::{Order, Request, TOP};
use crate::{driver::compr, sys, SETS};
use core::fmt::Write;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};
use kernel::prelude::*;

const WAKE_POLL_MS: u32 = 100;
/// This many lost ranges fit a reply, however large their numbers.
const RANGES_PER_REPLY: usize = 1024;

/// One open control file. Its address names it as the owner of its leases.
#[derive(Default)]
pub(crate) struct Client {
    has_leased: AtomicBool,
}

impl sys::control::Handler for Client {
    fn handle(&self, request: &str, reply: &mut dyn Write) -> Result {
        let outcome = match Request::parse(request) {
            Ok(Request::Compr(words)) => return compr::handle(words, reply),
            Ok(Request::List) => list(reply),
            Ok(Request::Assemble {
                name,
                consent,
                devices,
            }) => assemble(name, consent, devices),
            Ok(Request::Running(name, order)) => self.insist(name, &order, reply),
            Err(error) => Err(error.into()),
        };
        outcome.map_err(|refusal| {
            // The error number stands even if its reason does not fit.
            let _ = write!(reply, "{refusal}");
            refusal.errno()
        })
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        if self.has_leased.load(SeqCst) {
            Sets::each(|engine| engine.release(self.owner()));
        }
    }
}

impl Client {
    fn owner(&self) -> u64 {
        core::ptr::from_ref(self) as u64
    }

    /// Asks again, with no lock held in between, for as long as the disks are waking.
    fn insist(&self, name: Name, order: &Order<'_>, reply: &mut dyn Write) -> Result<(), Refusal> {
        loop {
            match self.order(name, order.clone(), reply) {
                Err(Refusal::Engine(Error::Waking)) if current!().signal_pending() => {
                    return Err(EINTR.into())
                }
                Err(Refusal::Engine(Error::Waking)) => sys::sleep_ms(WAKE_POLL_MS),
                outcome => return outcome,
            }
        }
    }

    fn order(&self, name: Name, order: Order<'_>, reply: &mut dyn Write) -> Result<(), Refusal> {
        const UNKNOWN: Refusal =
            Refusal::Request(ENOENT, "no set of that name is running: assemble it first");
        let mut sets = SETS.lock();
        let found = sets
            .iter_mut()
            .enumerate()
            .find(|(_, set)| set.name == name);
        let (at, set) = found.ok_or(UNKNOWN)?;
        match order {
            Order::Stop if close(&set.disks) => {
                sets.remove(at).or(Err(UNKNOWN))?.stop(|| drop(sets))
            }
            Order::Stop => {
                return Err(Refusal::Request(
                    EBUSY,
                    "the set is in use: unmount it and stop its md array first",
                ))
            }
            Order::Replace {
                slot,
                device,
                consent,
            } => {
                let replaced = match replace(set, slot, device, consent)? {
                    true => Replaced::Kept,
                    false => Replaced::Blank,
                };
                write!(reply, "{}", Word(&replaced))?;
            }
            Order::Regear {
                gear_mask,
                permille,
            } => {
                let size_bytes = set.worker.with(|engine| {
                    engine
                        .regear(gear_mask, permille)
                        .map(|()| engine.geometry().member_bytes())
                })?;
                set.disks
                    .iter()
                    .flatten()
                    .for_each(|disk| disk.resize(size_bytes));
            }
            Order::Status => set
                .worker
                .with(|engine| status::write(engine, set.number, reply))?,
            order => set
                .worker
                .with(|engine| self.instruct(engine, order, reply))?,
        }
        Ok(())
    }

    /// Carries out the orders that concern only the engine.
    fn instruct(
        &self,
        engine: &mut Set<Kernel>,
        order: Order<'_>,
        reply: &mut dyn Write,
    ) -> Result<(), Refusal> {
        let top = engine.geometry().disks();
        let resolve = |gear| if gear == TOP { top } else { gear };
        match order {
            Order::Shift(gear) => engine.hold(gear.map(resolve))?,
            Order::Set(words) => {
                let settings = engine.settings().updated(words);
                let settings = settings.map_err(|reason| Refusal::Request(EINVAL, reason))?;
                engine.configure(settings);
            }
            Order::Sync => engine.sync(),
            Order::Scrub => engine.scrub()?,
            Order::Fail(slot) => engine.retire(slot)?,
            Order::FollowMd(report) => engine.follow_md(report),
            Order::Lost { member, from } => {
                let lost = engine.lost_ranges(member).iter();
                for range in lost
                    .filter(|range| range.start >= from)
                    .take(RANGES_PER_REPLY)
                {
                    let (offset, len) = (range.start, range.end - range.start);
                    writeln!(reply, "{}", LostRange { offset, len })?;
                }
            }
            Order::Power(slot, method) => engine.choose_method(slot, method)?,
            Order::Lease { hint, in_s, for_s } => {
                let hint = if let Hint::Gear(gear) = hint {
                    Hint::Gear(resolve(gear))
                } else {
                    hint
                };
                self.has_leased.store(true, SeqCst);
                engine.lease(self.owner(), hint, in_s, for_s)?;
            }
            Order::Release => engine.release(self.owner()),
            Order::Window(index, mut window) => {
                window.gear = resolve(window.gear.into()) as u8;
                engine.schedule(index, window)?;
            }
            Order::Rotate => engine.rotate()?,
            Order::Pin(ranges) => engine.pin(ranges)?,
            Order::Unpin(ranges) => engine.unpin(ranges)?,
            Order::UnpinAll => engine.unpin_all()?,
            Order::Resident(ranges) => {
                let mut checked = ranges.clone();
                checked.try_for_each(|range| engine.check_range(range))?;
                for range in ranges {
                    write!(reply, "{}", Word(&engine.is_resident(range)?))?;
                }
            }
            Order::Status | Order::Stop | Order::Replace { .. } | Order::Regear { .. } => {
                return Err(EINVAL.into())
            }
        }
        Ok(())
    }
}

fn list(reply: &mut dyn Write) -> Result<(), Refusal> {
    let sets = SETS.lock();
    Ok(sets
        .iter()
        .try_for_each(|set| writeln!(reply, "{}", set.name.as_str()))?)
}

fn assemble(name: Name, consent: Consent, devices: List<'_, Device>) -> Result<(), Refusal> {
    let mut sets = SETS.lock();
    if sets.iter().any(|set| set.name == name) {
        return Err(Refusal::Request(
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

/// Every running set.
pub(crate) struct Sets;

impl Sets {
    fn each(work: impl Fn(&mut Set<Kernel>)) {
        SETS.lock().iter().for_each(|set| set.worker.with(&work));
    }
}

impl sys::Sleeper for Sets {
    fn pause() {
        Self::each(Set::pause);
    }

    fn resume() {
        Self::each(Set::resume);
    }
}
