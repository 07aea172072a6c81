// SPDX-License-Identifier: GPL-2.0

//! An open device, and its threads. Which of the woken ones runs next is left to chance.

use super::machine::{Machine, PREEMPT, WORKERS};
use super::rig::Sent;
use paraid_engine::common::task::{poll, Guard, Lock};
use paraid_engine::compr::device::{Device, Loaded, Notices, State};
use paraid_engine::compr::platform::{Platform, Thread};
use paraid_engine::compr::{geometry::Geometry, settings::Settings, Result};
use std::cell::RefCell;
use std::{future::Future, pin::Pin, rc::Rc};

pub type Running = Pin<Box<dyn Future<Output = Result>>>;

pub struct Shared {
    machine: Machine,
    state: Lock<State<Machine, Sent>>,
    notices: Notices,
}

impl Shared {
    pub fn device(&self) -> Device<'_, Machine, Sent> {
        Device {
            state: &self.state,
            platform: &self.machine,
            notices: &self.notices,
        }
    }
}

#[derive(Clone)]
pub struct Compr {
    pub shared: Rc<Shared>,
    /// By index, without the control thread.
    threads: Rc<Vec<RefCell<Running>>>,
}

impl Compr {
    pub fn open(machine: &Machine, salvage: bool) -> Result<Self> {
        PREEMPT.take();
        // Whatever an earlier device left in flight ends first.
        while machine.interrupt() {}
        let mut state = State::new(machine, Loaded::new(machine)?)?;
        state.recover(machine, salvage)?;
        let shared = Rc::new(Shared {
            machine: machine.clone(),
            state: Lock::new(state),
            notices: Notices::default(),
        });
        let thread = |index| {
            let (shared, thread) = (shared.clone(), Thread::at(index));
            machine.wake(thread);
            RefCell::new(Box::pin(async move { shared.device().run(thread).await }) as Running)
        };
        let threads = Rc::new((1..=WORKERS + 1).map(thread).collect());
        let device = Self { shared, threads };
        device.control(device.shared.device().start())?;
        Ok(device)
    }

    /// From now on, other threads and the disk may run whenever one gives up the lock.
    pub fn allow_preemption(&self) {
        let (shared, threads) = (Rc::downgrade(&self.shared), Rc::downgrade(&self.threads));
        PREEMPT.set(Some(Rc::new(move || {
            let Some((shared, threads)) = shared.upgrade().zip(threads.upgrade()) else {
                return;
            };
            let device = Self { shared, threads };
            drop(device.state());
            while device.shared.machine.disk().rng.u8(..3) == 0 {
                device.shared.machine.interrupt();
                device.run_one();
            }
        })));
    }

    pub fn state(&self) -> Guard<'_, State<Machine, Sent>> {
        self.shared.state.lock()
    }

    pub fn geometry(&self) -> Geometry {
        *self.state().store().geometry()
    }

    /// Runs one thread that has been woken, and says whether there was any.
    pub fn run_one(&self) -> bool {
        let machine = &self.shared.machine;
        let is_idle =
            |index: &usize| *index > 0 && self.threads[index - 1].try_borrow_mut().is_ok();
        let woken: Vec<usize> = machine
            .host()
            .woken
            .iter()
            .copied()
            .filter(is_idle)
            .collect();
        let Some(index) = machine.disk().rng.choice(woken) else {
            return false;
        };
        machine.host().woken.remove(&index);
        assert_eq!(poll(self.threads[index - 1].borrow_mut().as_mut()), None);
        true
    }

    /// Runs the threads until each waits.
    pub fn run_threads(&self) {
        assert!(
            (0..1_000_000).any(|_| !self.run_one()),
            "the threads never wait"
        );
    }

    /// Ends one command, and runs the threads. Gives the time until there is more to do.
    pub fn turn(&self) -> Option<u64> {
        let machine = &self.shared.machine;
        let now_ms = machine.now_ms();
        if machine
            .host()
            .timer_ms
            .take_if(|at| *at <= now_ms)
            .is_some()
        {
            machine.wake(Thread::Store);
        }
        machine.interrupt();
        self.run_threads();
        match machine.disk().is_busy() {
            true => Some(0),
            false => machine.host().timer_ms.map(|at| at.saturating_sub(now_ms)),
        }
    }

    /// Polls the control thread's future if that has been woken.
    pub fn poll_control<F: Future + ?Sized>(&self, future: Pin<&mut F>) -> Option<F::Output> {
        let is_woken = self
            .shared
            .machine
            .host()
            .woken
            .remove(&Thread::Control.index());
        is_woken.then(|| poll(future)).flatten()
    }

    fn control(&self, future: impl Future<Output = Result>) -> Result {
        let (mut future, machine) = (std::pin::pin!(future), &self.shared.machine);
        machine.wake(Thread::Control);
        loop {
            if let Some(outcome) = self.poll_control(future.as_mut()) {
                self.run_threads();
                return outcome;
            }
            let is_busy = self.turn() == Some(0);
            assert!(
                is_busy || !machine.host().woken.is_empty(),
                "a control request hangs"
            );
        }
    }

    pub fn configure(&self, settings: Settings) -> Result {
        self.control(self.shared.device().configure(settings))
    }

    pub fn grow(&self, logical_bytes: Option<u64>) -> Result {
        self.control(self.shared.device().grow(logical_bytes))
    }

    pub fn quiesce(&self) -> Result {
        self.control(self.shared.device().quiesce())
    }

    pub fn close(&self) -> Result {
        self.control(self.shared.device().close())
    }
}
