// SPDX-License-Identifier: GPL-2.0

//! The monitor's loop.

use super::{bad_blocks::BadBlocks, events::Events, pause, service, upkeep::Upkeep};
use crate::set::{arrays, links, mirrors, Set, Status};
use crate::{block::Device, md::Array};
use anyhow::Result;
use paraid_engine::hint::Hint;
use paraid_engine::protocol::gears::request::Order;
use std::collections::BTreeSet;

/// The monitor wakes for notifications. It also looks this often, in case one was lost.
const IDLE_MS: u16 = 30_000;
const POLL_MS: u16 = 250;
const RETRY_MS: u16 = 2_000;

struct Monitor<'a> {
    name: &'a str,
    client: Set,
    events: Events,
    holding: bool,
    /// The arrays whose running check or repair has been dealt with.
    checking: BTreeSet<Array>,
    paused: bool,
    bad_blocks: BadBlocks,
    upkeep: Upkeep,
    /// That has work under way, whose end raises no event.
    has_upkeep: bool,
    /// md may at any moment meet a lost range that it cannot rebuild, and raises no event then.
    watches_reads: bool,
    /// md refuses to fail its last member, and raises an event each time that it is asked.
    reported: BTreeSet<(Array, Device)>,
}

pub fn run(name: &str) -> Result<()> {
    let events = Events::new()?;
    let Some(_registration) = service::register(name)? else {
        log::info!("{name} has a monitor already.");
        return Ok(());
    };
    // `stop` removes the links before it looks for a monitor, so one of us sees the other.
    if !links(name).exists() {
        log::info!("No set named {name} is running.");
        return Ok(());
    }
    let mut monitor = Monitor {
        name,
        client: Set::open(name)?,
        events,
        holding: false,
        checking: BTreeSet::new(),
        paused: true,
        bad_blocks: BadBlocks::default(),
        upkeep: Upkeep::default(),
        has_upkeep: false,
        watches_reads: false,
        reported: BTreeSet::new(),
    };
    monitor.serve().and(pause::end(name))
}

impl Monitor<'_> {
    fn serve(&mut self) -> Result<()> {
        let mut last_complaint = String::new();
        while self.client.is_running()? {
            let (timeout_ms, complaint) = match self.look() {
                Ok(()) if self.paused || self.watches_reads || self.has_upkeep => {
                    (POLL_MS, String::new())
                }
                Ok(()) => (IDLE_MS, String::new()),
                Err(error) => (RETRY_MS, format!("{}: {error:#}\n", self.name)),
            };
            if complaint != last_complaint {
                eprint!("{complaint}");
                last_complaint = complaint;
            }
            if !self.events.wait(timeout_ms)? {
                break;
            }
        }
        Ok(())
    }

    fn look(&mut self) -> Result<()> {
        let set = self.client.status()?;
        let arrays = arrays::on(&set);
        self.events.watch(&arrays);
        self.report_failures(&set, &arrays);

        let actions: Vec<_> = arrays.iter().map(Array::activity).collect();
        let needed = actions.iter().any(Option::is_some) || arrays.iter().any(Array::is_degraded);
        // Report before releasing top gear, so that the first downshift respects any redundancy
        // that a reshape has added.
        arrays::report(&self.client, &set, &arrays)?;
        self.hold_top_gear(needed)?;
        self.watches_reads = self.bad_blocks.log(&set, &arrays)?;
        self.has_upkeep = self.upkeep.look(&self.client, &set, &arrays);
        let steered = mirrors::steer_reads(&set, &arrays);

        let mut checking = BTreeSet::new();
        for (array, action) in arrays.into_iter().zip(actions) {
            let Some(action @ ("check" | "repair")) = action.as_deref() else {
                continue;
            };
            // A down-shift may have begun just before the lease.
            let may_run = self.checking.contains(&array)
                || (set.is_in_top_gear() && self.client.status()?.is_in_top_gear());
            if !may_run {
                log::info!(
                    "{}: the {action} of {} waits for top gear",
                    self.name,
                    array.0
                );
                self.paused = true;
                self.checking.insert(array.clone());
                pause::begin(self.name, &array, action)?;
            }
            checking.insert(array);
        }
        self.checking = checking;
        if self.paused && (self.checking.is_empty() || self.client.status()?.is_in_top_gear()) {
            pause::end(self.name)?;
            self.paused = false;
        }
        steered
    }

    fn hold_top_gear(&mut self, needed: bool) -> Result<()> {
        match (self.holding, needed) {
            (false, true) => self.client.call(Order::Lease {
                hint: Hint::Md,
                in_s: 0,
                for_s: u32::MAX,
            })?,
            (true, false) => self.client.call(Order::Release)?,
            _ => return Ok(()),
        };
        self.holding = needed;
        Ok(())
    }

    /// An idle array would not notice a failed member until its next request.
    fn report_failures(&mut self, set: &Status, arrays: &[Array]) {
        let mut reported = BTreeSet::new();
        for member in set
            .failed_slots()
            .filter_map(|slot| set.members().nth(slot))
        {
            for array in arrays.iter().filter(|array| array.trusts(&member)) {
                let pair = (array.clone(), member.clone());
                if !self.reported.contains(&pair) {
                    match array.fail(&member) {
                        Ok(()) => {
                            log::info!("{}: told {} that {member} failed", self.name, array.0)
                        }
                        Err(error) => log::info!("{}: {error:#}", self.name),
                    }
                }
                reported.insert(pair);
            }
        }
        self.reported = reported;
    }
}
