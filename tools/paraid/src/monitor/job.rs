// SPDX-License-Identifier: GPL-2.0

//! Work of the monitor's that runs in a thread, once at a time.

use anyhow::{anyhow, Result};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

const FIRST_RETRY: Duration = Duration::from_millis(200);
const LAST_RETRY: Duration = Duration::from_secs(600);

/// After each failure it rests for twice as long, and for at least `REST_FACTOR` times as long as it ran.
#[derive(Default)]
pub struct Job<const REST_FACTOR: u32 = 0> {
    /// With its start.
    thread: Option<(JoinHandle<Result<()>>, Instant)>,
    /// When it may run again, and the length of that rest.
    retry: Option<(Instant, Duration)>,
    /// The end of the rest that its cost calls for, which holds even if it was not due meanwhile.
    rests_until: Option<Instant>,
    complaint: String,
}

impl<const REST_FACTOR: u32> Job<REST_FACTOR> {
    pub fn is_running(&self) -> bool {
        self.thread.is_some()
    }

    /// Tells whether it is to be called again soon.
    pub fn run_if(&mut self, is_due: bool, name: &str, work: fn(&str) -> Result<()>) -> bool {
        if let Some((thread, began)) = self.thread.take_if(|(thread, _)| thread.is_finished()) {
            match thread
                .join()
                .unwrap_or_else(|_| Err(anyhow!("a task of the monitor panicked")))
            {
                Ok(()) => *self = Self::default(),
                Err(error) => self.failed(format!("{name}: {error:#}"), began.elapsed()),
            }
        }
        let now = Instant::now();
        self.retry = self.retry.filter(|_| is_due || self.is_running());
        let is_rested = self.rests_until.is_none_or(|end| end <= now);
        if is_due
            && is_rested
            && !self.is_running()
            && self.retry.is_none_or(|retry| retry.0 <= now)
        {
            let name = name.to_owned();
            self.thread = Some((thread::spawn(move || work(&name)), now));
        }
        self.is_running() || self.retry.is_some_and(|retry| retry.1 < LAST_RETRY)
    }

    fn failed(&mut self, complaint: String, took: Duration) {
        let now = Instant::now();
        let rest = self
            .retry
            .map_or(FIRST_RETRY, |retry| LAST_RETRY.min(2 * retry.1));
        self.retry = Some((now + rest, rest));
        self.rests_until = (REST_FACTOR > 0).then(|| now + took * REST_FACTOR);
        if std::mem::replace(&mut self.complaint, complaint) != self.complaint {
            log::warn!("{}", self.complaint);
        }
    }
}

#[test]
fn costly_work_that_failed_or_panicked_rests_although_it_was_not_due_meanwhile() {
    let works: [fn(&str) -> Result<()>; 2] = [|_| Err(anyhow!("no room")), |_| panic!("a fault")];
    for work in works {
        let mut job = Job::<{ u32::MAX }>::default();
        job.run_if(true, "nas", work);
        while job.is_running() {
            job.run_if(false, "nas", work);
        }
        job.run_if(true, "nas", work);
        assert!(!job.is_running());
    }
}
