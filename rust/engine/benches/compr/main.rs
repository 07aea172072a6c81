// SPDX-License-Identifier: GPL-2.0

//! The module's engine with 1 TiB in use, on modelled disks.

mod image;
mod model;

use image::{Image, BLOCKS, UBLOCK_BYTES};
use model::{Model, SEEK_US, SPARE_BYTES};
use paraid_engine::common::task::{poll, Lock};
use paraid_engine::compr::device::{Device, Loaded, Notices, Op, Queue, Request, State};
use paraid_engine::compr::platform::{Platform, Thread};
use paraid_engine::compr::superblock::{Name, Superblock};
use paraid_engine::compr::{settings::Settings, store, Result};
use std::cell::Cell;
use std::pin::pin;

const REQUEST_BYTES: u64 = 4096;
const SLOW_REQUEST_US: u64 = 2000;
const SPINDLES: usize = 8;

/// Keeps `depth` random requests in flight.
struct Client<'a> {
    model: &'a Model,
    op: Op,
    depth: u64,
    /// What its writes shrink to.
    percent: u8,
    in_flight: Cell<u64>,
    done: Cell<u64>,
    longest_us: Cell<u64>,
}

struct Io<'a> {
    client: &'a Client<'a>,
    offset: u64,
    since_us: u64,
}

struct Fifo<T>(std::collections::VecDeque<T>);

impl<T> Queue<T> for Fifo<T> {
    fn empty() -> Self {
        Self(Default::default())
    }

    fn push(&mut self, request: T) {
        self.0.push_back(request);
    }

    fn pop(&mut self) -> Option<T> {
        self.0.pop_front()
    }
}

impl Request for Io<'_> {
    type Queue = Fifo<Self>;

    fn op(&self) -> Op {
        self.client.op
    }

    fn offset(&self) -> u64 {
        self.offset
    }

    fn bytes(&self) -> u64 {
        REQUEST_BYTES
    }

    fn is_durable(&self) -> bool {
        false
    }

    fn copy_out(&self, _: usize, into: &mut [u8]) {
        into.fill(self.client.percent);
    }

    fn copy_in(&mut self, _: usize, _: &[u8]) {}

    fn complete(self, outcome: Result) {
        outcome.unwrap();
        let Client {
            model,
            in_flight,
            done,
            longest_us,
            ..
        } = self.client;
        in_flight.set(in_flight.get() - 1);
        done.set(done.get() + 1);
        longest_us.set(longest_us.get().max(model.now_us() - self.since_us));
    }
}

struct Load {
    spindles: usize,
    free_segments: u64,
    table_cache_bytes: Option<u32>,
    readers: u64,
    writers: u64,
    percent: u8,
    /// It is measured after so many reads, until as many more as the second number and so many
    /// checkpoints are done.
    reads: (u64, u64),
    checkpoints: u64,
    /// It also goes on until so many segments have been cleaned. Its writer is then slowed, so that
    /// checkpoints leave the cleaner time.
    cleaned_segments: u64,
}

struct Measured {
    reads_per_s: f64,
    writes_per_s: f64,
    amplification: f64,
    longest_read_s: f64,
    longest_write_s: f64,
    seconds: f64,
}

fn run(load: Load) -> Measured {
    fastrand::seed(1);
    let model = &Model::new(Image::new(load.free_segments), load.spindles);
    let superblock = Superblock {
        uuid: [1; 16],
        name: Name::new("model").unwrap(),
        geometry: model.image.borrow().geometry,
    };
    let settings = Settings {
        table_cache_bytes: load.table_cache_bytes,
        ..Settings::default()
    };
    store::open::format(model, &superblock, settings).unwrap();
    model.image.borrow_mut().fill();
    let clients = [(Op::Read, load.readers), (Op::Write, load.writers)].map(|(op, depth)| Client {
        model,
        op,
        depth,
        percent: load.percent,
        in_flight: Cell::default(),
        done: Cell::default(),
        longest_us: Cell::default(),
    });
    let [reader, writer] = &clients;
    let mut state = State::new(model, Loaded::new(model).unwrap()).unwrap();
    state.recover(model, false).unwrap();
    let device = Device {
        state: &Lock::new(state),
        platform: model,
        notices: &Notices::default(),
    };
    let mut threads = [Thread::Store, Thread::Worker(0)].map(|it| (it, Box::pin(device.run(it))));
    model.woken.set(u64::MAX);
    let mut turn = || {
        if model.woken.get() == 0 {
            model.wait();
        }
        let woken = model.woken.take();
        for (_, future) in threads
            .iter_mut()
            .filter(|(it, _)| woken >> it.index() & 1 == 1)
        {
            assert_eq!(poll(future.as_mut()), None);
        }
    };
    let mut start = pin!(device.start());
    while poll(start.as_mut()).map(Result::unwrap).is_none() {
        turn();
    }

    let counters = || device.state.lock().store_counters();
    let mut run_until = |reads, checkpoints, cleaned| {
        while reader.done.get() < reads
            || counters().checkpoints <= checkpoints
            || counters().cleaned_segments < cleaned
        {
            let is_early =
                |it: &Client<'_>| cleaned > 0 && it.done.get() > model.now_us() / SLOW_REQUEST_US;
            for client in &clients {
                while client.in_flight.get() < client.depth && !is_early(client) {
                    client.in_flight.set(client.in_flight.get() + 1);
                    let offset =
                        fastrand::u64(..BLOCKS * UBLOCK_BYTES / REQUEST_BYTES) * REQUEST_BYTES;
                    device.submit(Io {
                        client,
                        offset,
                        since_us: model.now_us(),
                    });
                }
            }
            turn();
        }
        [
            model.now_us(),
            reader.done.get(),
            writer.done.get(),
            model.written_bytes.get(),
        ]
        .map(|it| it as f64)
    };
    // With writers, it measures from the end of one checkpoint to the end of another.
    let before = run_until(load.reads.0, load.checkpoints.saturating_sub(1), 0);
    let after = run_until(
        load.reads.0 + load.reads.1,
        load.checkpoints,
        load.cleaned_segments,
    );
    let [us, reads, writes, written_bytes] = std::array::from_fn(|at| after[at] - before[at]);
    Measured {
        reads_per_s: reads * 1e6 / us,
        writes_per_s: writes * 1e6 / us,
        amplification: written_bytes / (writes * REQUEST_BYTES as f64),
        longest_read_s: reader.longest_us.get() as f64 / 1e6,
        longest_write_s: writer.longest_us.get() as f64 / 1e6,
        seconds: us / 1e6,
    }
}

const READING: Load = Load {
    spindles: SPINDLES,
    free_segments: 40_000,
    table_cache_bytes: None,
    readers: 32,
    writers: 0,
    percent: 0,
    reads: (20_000, 20_000),
    checkpoints: 0,
    cleaned_segments: 0,
};
const WRITING: Load = Load {
    readers: 1,
    writers: 32,
    percent: 50,
    reads: (0, 0),
    ..READING
};

fn reads() {
    for (spindles, cache_mib) in [(1, None), (SPINDLES, None), (SPINDLES, Some(32))] {
        let rate = run(Load {
            spindles,
            table_cache_bytes: cache_mib.map(|mib: u32| mib << 20),
            ..READING
        })
        .reads_per_s;
        let cache = cache_mib.map_or("the default".into(), |mib| format!("{mib} MiB of"));
        println!(
            "  random reads, 32 in flight, {spindles} spindles, {cache} table cache: {rate:.0}/s, \
             the seeks of {:.1} spindles",
            rate * SEEK_US as f64 / 1e6
        );
    }
}

fn writes(data: &str, percent: u8) {
    let it = run(Load {
        percent,
        checkpoints: 2,
        ..WRITING
    });
    println!(
        "  scattered 4 KiB writes of {data}: {:.2} bytes written per byte, {:.0}/s; \
         longest read {:.2} s, write {:.2} s",
        it.amplification, it.writes_per_s, it.longest_read_s, it.longest_write_s
    );
}

fn cleaning() {
    let it = run(Load {
        free_segments: 2000,
        cleaned_segments: 200,
        ..WRITING
    });
    println!(
        "  cleaning 200 segments of scattered ublocks: {:.0} s; longest read {:.2} s, write {:.2} s",
        it.seconds, it.longest_read_s, it.longest_write_s
    );
}

/// Runs the parts that its arguments name, or all of them.
fn main() {
    let parts: [(&str, fn()); 4] = [
        ("reads", reads),
        ("text", || writes("text", 50)),
        ("noise", || writes("noise", 100)),
        ("cleaning", cleaning),
    ];
    let named: Vec<_> = std::env::args()
        .skip(1)
        .filter(|it| it != "--bench")
        .collect();
    println!("compr with 1 TiB in use, on modelled spindles of 8 ms and 200 MB/s, with {} GiB of memory free", SPARE_BYTES >> 30);
    for (name, part) in parts {
        if named.is_empty() || named.iter().any(|it| it == name) {
            part();
        }
    }
}
