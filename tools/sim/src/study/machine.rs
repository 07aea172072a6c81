// SPDX-License-Identifier: GPL-2.0

//! Workers that run a plan on disks which serve first come, first served.
//!
//! An iteration waits for its dependences, makes its requests one by one, and then computes.

use super::{args::Args, optimum::Request};
use paraid::power::{Cost, Model};
use paraid::{disks::Disks, plan::loops::Program, plan::planner::Plan, plan::Director};

/// How often the director is asked for calls, as a share of a spin-up.
const POLL_SHARE: f64 = 0.01;
/// A reactive multi-speed disk judges its response times after this many requests.
const WINDOW: usize = 250;
/// It returns to full speed if they grew by more than this, and slows down if by less than that.
const GROWTH_LIMITS: (f64, f64) = (1.15, 1.05);

#[derive(Clone, Copy, PartialEq)]
pub enum Control {
    AlwaysOn,
    Reactive,
    Hinted,
}

pub struct Outcome {
    pub joules: f64,
    pub seconds: f64,
    /// What each disk served.
    pub requests: Vec<Vec<Request>>,
}

#[derive(Clone)]
struct Disk {
    model: Model,
    level: usize,
    /// When it ends all that it has been given. `joules` counts up to then.
    free_s: f64,
    joules: f64,
    shifted_s: f64,
    requests: Vec<Request>,
    window_len: usize,
    window_s: f64,
    last_window_s: f64,
}

impl Disk {
    /// Does something as soon after `now_s` as it can, and gives the time when it began.
    fn spend(&mut self, now_s: f64, cost: Cost) -> f64 {
        let start_s = now_s.max(self.free_s);
        self.joules += (start_s - self.free_s) * self.model.idle_w(self.level) + cost.joules;
        self.free_s = start_s + cost.seconds;
        start_s
    }

    fn shift(&mut self, now_s: f64, level: usize) {
        if level != self.level {
            self.spend(now_s, self.model.shift(self.level, level));
            (self.level, self.shifted_s) = (level, self.free_s);
        }
    }

    /// Applies the idle timer of a reactive spin-down disk, in retrospect.
    fn time_out(&mut self, now_s: f64, control: Control) {
        let due_s = self.free_s + self.model.break_even_s();
        if control == Control::Reactive && self.model.lowest() == 0 && due_s < now_s {
            self.shift(due_s, 0);
        }
    }

    /// Gives the time when the request ends.
    fn serve(&mut self, now_s: f64, seconds: f64, control: Control) -> f64 {
        self.time_out(now_s, control);
        if self.level == 0 || control == Control::Hinted {
            self.shift(now_s, self.model.top());
        }
        let start_s = self.spend(now_s, self.model.serve(self.level, seconds));
        self.requests.push(Request { start_s, seconds });
        let end_s = self.free_s;
        if control == Control::Reactive && self.model.lowest() > 0 {
            self.adapt(end_s - now_s);
        }
        end_s
    }

    fn adapt(&mut self, response_s: f64) {
        self.window_s += response_s;
        self.window_len = (self.window_len + 1) % WINDOW;
        if self.window_len == 0 {
            let growth = self.window_s / self.last_window_s;
            self.last_window_s = std::mem::take(&mut self.window_s);
            if growth > GROWTH_LIMITS.0 {
                self.shift(self.free_s, self.model.top());
            } else if growth < GROWTH_LIMITS.1 {
                self.shift(self.free_s, (self.level - 1).max(self.model.lowest()));
            }
        }
    }
}

/// An iteration under way.
#[derive(Clone)]
struct Running {
    task: usize,
    requests_made: usize,
    computed: bool,
    waited: bool,
    until_s: f64,
}

pub struct Machine<'a> {
    program: &'a Program,
    disks: usize,
    request_s: f64,
    compute_s: Vec<f64>,
}

impl<'a> Machine<'a> {
    pub fn new(program: &'a Program, args: &Args, request_s: f64) -> Self {
        let mut random = fastrand::Rng::with_seed(args.seed);
        let share = 1.0 - f64::from(args.io_percent) / 100.0;
        let mut error = || (2.0 * random.f64() - 1.0) * f64::from(args.error_percent) / 100.0;
        let tasks = program.tasks().iter();
        Self {
            program,
            disks: args.disks.into(),
            request_s,
            compute_s: tasks
                .map(|task| task.seconds * share * (1.0 + error()))
                .collect(),
        }
    }

    pub fn run(&self, plan: &Plan, model: Model, control: Control) -> Outcome {
        let disk = Disk {
            model,
            level: model.top(),
            free_s: 0.0,
            joules: 0.0,
            shifted_s: 0.0,
            requests: Vec::new(),
            window_len: 0,
            window_s: 0.0,
            last_window_s: f64::INFINITY,
        };
        let mut disks = vec![disk; self.disks];
        let all: Disks = (0..self.disks).collect();
        let mut director = Director::new(plan.lanes(), model, all, all);
        let mut done = vec![false; plan.steps.len()];
        let mut workers: Vec<Option<Running>> = vec![None; plan.workers];
        let interval_s = (model.drive.spin_up_s * POLL_SHARE).max(self.request_s);
        let mut now_s = 0.0;
        let mut poll_s = match control {
            Control::Hinted => 0.0,
            _ => f64::INFINITY,
        };
        loop {
            for (worker, state) in workers.iter_mut().enumerate() {
                if let Some(ended) = state.take_if(|run| run.computed && run.until_s <= now_s) {
                    done[ended.task] = true;
                    director.finish(worker, now_s, !ended.waited);
                }
            }
            for (worker, state) in workers.iter_mut().enumerate() {
                if state.is_none() {
                    *state = self.start(&mut director, worker, &done, now_s);
                }
                if let Some(run) = state.as_mut().filter(|run| run.until_s <= now_s) {
                    self.advance(run, &mut disks, now_s, control);
                }
            }
            let ends_s = workers.iter().flatten().map(|run| run.until_s);
            let Some(next_s) = ends_s.reduce(f64::min) else {
                break;
            };
            if poll_s <= now_s {
                for call in director.poll(now_s, interval_s) {
                    disks[call.disk].shift(now_s, call.level);
                }
                poll_s = now_s + interval_s;
            }
            now_s = next_s.min(poll_s);
        }
        for disk in &mut disks {
            disk.time_out(now_s, control);
            disk.spend(now_s, model.shift(0, 0));
        }
        Outcome {
            joules: disks.iter().map(|disk| disk.joules).sum(),
            seconds: now_s,
            requests: disks.into_iter().map(|disk| disk.requests).collect(),
        }
    }

    fn start(
        &self,
        director: &mut Director,
        worker: usize,
        done: &[bool],
        now_s: f64,
    ) -> Option<Running> {
        let task = director.step(worker)?.task;
        let after = &self.program.tasks()[task].after;
        after.iter().all(|&before| done[before]).then(|| {
            director.start(worker, now_s);
            Running {
                task,
                requests_made: 0,
                computed: false,
                waited: false,
                until_s: now_s,
            }
        })
    }

    fn advance(&self, run: &mut Running, disks: &mut [Disk], now_s: f64, control: Control) {
        let accesses = &self.program.iterations()[run.task].accesses;
        let Some(access) = accesses.get(run.requests_made) else {
            (run.computed, run.until_s) = (true, now_s + self.compute_s[run.task]);
            return;
        };
        run.requests_made += 1;
        for slot in access.slots() {
            let end_s = disks[slot].serve(now_s, self.request_s, control);
            run.until_s = run.until_s.max(end_s);
            run.waited |= disks[slot].shifted_s > now_s;
        }
    }
}
