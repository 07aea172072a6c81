// SPDX-License-Identifier: GPL-2.0

//! A disk's own thread. It carries out the power requests and submits the engine's bios, as either can
//! block for as long as the disk likes.

use crate::engine::gears::ledger::Method;
use crate::sys::{self, Bdev, Event, Outbox, Power, Probe};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::SeqCst};
use kernel::{prelude::*, sync::Arc};

const READY_POLL_MS: u32 = 100;
/// How often a stopped disk is asked whether something else has woken it.
const RECHECK_MS: u32 = 10_000;

const RUNS: u32 = 0;
const IS_STOPPED: u32 = 1;
const UNKNOWN: u32 = 2;

pub(super) struct Spindle {
    pub(super) bdev: Arc<Bdev>,
    pub(super) outbox: Outbox,
    event: Arc<Event>,
    /// Rises with each request. It is odd for a stop.
    requested: AtomicU32,
    /// The last value of `requested` that has been carried out.
    completed: AtomicU32,
    slow: AtomicBool,
    /// Whether the disk is stopped, as it said when it was last asked.
    test: AtomicU32,
    pub(super) method: AtomicUsize,
    /// The disk itself said that it had stopped.
    pub(super) confirmed: AtomicBool,
    pub(super) woke_itself: AtomicBool,
}

/// State that is private to the thread.
#[derive(Default)]
pub(super) struct PowerState {
    stopped: bool,
    by_ata: bool,
    probe: Option<Probe>,
    /// For a disk that cannot be asked, its busy time when it was stopped.
    busy_ms: Option<u64>,
}

impl Spindle {
    pub(super) fn new(bdev: Bdev) -> Result<Self> {
        let event = Arc::new(Event::new()?, GFP_KERNEL)?;
        Ok(Self {
            bdev: Arc::new(bdev, GFP_KERNEL)?,
            test: AtomicU32::new(RUNS),
            outbox: Outbox::new(event.clone()),
            event,
            requested: AtomicU32::new(0),
            completed: AtomicU32::new(0),
            slow: AtomicBool::new(false),
            method: AtomicUsize::new(0),
            confirmed: AtomicBool::new(false),
            woke_itself: AtomicBool::new(false),
        })
    }

    pub(super) fn request_start(&self) {
        self.request(false);
    }

    pub(super) fn request_stop(&self) {
        self.request(true);
    }

    /// Only one thread at a time makes requests.
    fn request(&self, stop: bool) {
        let next = (self.requested.load(SeqCst) | 1).wrapping_add(1 + u32::from(stop));
        self.requested.store(next, SeqCst);
        self.event.signal();
    }

    pub(super) fn request_slow(&self) {
        self.slow.store(true, SeqCst);
        self.event.signal();
    }

    /// One test at a time may be under way.
    pub(super) fn request_test(&self) {
        self.test.store(UNKNOWN, SeqCst);
        self.event.signal();
    }

    pub(super) fn test_result(&self) -> Option<bool> {
        Some(self.test.load(SeqCst))
            .filter(|&test| test != UNKNOWN)
            .map(|test| test == IS_STOPPED)
    }

    pub(super) fn is_settled(&self) -> bool {
        self.completed.load(SeqCst) == self.requested.load(SeqCst)
    }

    pub(super) fn power(&self) -> Option<Power<'_>> {
        Power::of(&self.bdev)
    }

    /// The disk's power control, if it is to be used. Flash is stopped only by a method that the
    /// administrator names: that saves little, and can eject a card or drop a device off its bus.
    pub(super) fn control(&self) -> Option<(Power<'_>, Method)> {
        let method = Method::numbered(self.method.load(SeqCst));
        let is_wanted = match method {
            Method::Auto => self.bdev.rotates(),
            Method::Scsi | Method::Ata => true,
            Method::None => false,
        };
        self.power()
            .filter(|_| is_wanted && !self.bdev.is_shared())
            .map(|power| (power, method))
    }

    pub(super) fn turn(&self, state: &mut PowerState) {
        self.outbox.submit_all();
        if self.test_result().is_none() {
            let is_stopped = self.power().is_some_and(|power| power.is_unready());
            self.test
                .store(if is_stopped { IS_STOPPED } else { RUNS }, SeqCst);
        }
        let request = self.requested.load(SeqCst);
        if request != self.completed.load(SeqCst) {
            if request % 2 == 1 {
                self.stop(state);
            } else if !self.start(state) {
                return self.event.wait_ms(READY_POLL_MS);
            }
            self.woke_itself.store(false, SeqCst);
            self.completed.store(request, SeqCst);
        } else if self.slow.swap(false, SeqCst) && !state.stopped {
            // Few disks have a reduced speed, and it was only a hint.
            let _ = self.control().map(|(power, _)| power.slow());
        } else if self.was_woken(state) || self.is_needed_by_others(state) {
            self.woke_itself.store(true, SeqCst);
        }
        self.event.wait_ms(RECHECK_MS);
    }

    /// A stopped SAS disk fails the I/O of whoever has opened another of its partitions since.
    fn is_needed_by_others(&self, state: &PowerState) -> bool {
        state.busy_ms.is_some() && self.bdev.is_shared()
    }

    fn was_woken(&self, state: &PowerState) -> bool {
        match (self.power(), state.probe) {
            (Some(power), Some(probe)) => power.is_stopped(probe) == Some(false),
            _ => state
                .busy_ms
                .is_some_and(|busy_ms| busy_ms != self.bdev.busy_ms()),
        }
    }

    fn stop(&self, state: &mut PowerState) {
        *state = PowerState {
            stopped: true,
            ..PowerState::default()
        };
        if let Some((power, method)) = self.control() {
            let by_scsi = method != Method::Ata && power.stop().is_ok();
            state.by_ata = !by_scsi && method != Method::Scsi && power.stop_ata().is_ok();
            if by_scsi || state.by_ata {
                state.probe = power.confirming_probe(state.by_ata);
                state.busy_ms = Some(self.bdev.busy_ms());
            } else {
                let (major, minor) = self.bdev.devt();
                pr_info!("device {major}:{minor} refused to stop, and is left idle\n");
            }
        }
        self.confirmed.store(state.probe.is_some(), SeqCst);
    }

    /// Gives false while the disk is not ready.
    fn start(&self, state: &mut PowerState) -> bool {
        let was = core::mem::take(state);
        let power = self.power();
        if let Some(power) = &power {
            // The readiness test below tells whether these worked.
            let _ = was.by_ata.then(|| power.start_ata());
            let _ = power.start();
        }
        if was.stopped {
            // Linux 7.2 gives a reference, and 7.3 a copy.
            let wake_ms = crate::module_parameters::test_wake_ms.value();
            sys::sleep_ms(60_000.min(*core::borrow::Borrow::<u32>::borrow(&wake_ms)));
        }
        !power.is_some_and(|power| power.is_unready())
    }
}
