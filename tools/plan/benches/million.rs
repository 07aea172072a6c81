// SPDX-License-Identifier: GPL-2.0

//! Plans a million files from their extents, beside the time to sort the same files by place.

use paraid_plan::planner::{self, Options, Task};
use paraid_plan::power::{self, Model};
use paraid_plan::stack::{Access, Array, Extent, FileMap, Level, Span, Stack};
use paraid_plan::Disks;
use paraid_profile::Profile;
use std::{hint::black_box, rc::Rc, time::Instant};

const FILES: usize = 1_000_000;
const MEMBER_BYTES: u64 = 1 << 40;

fn files(disks: usize, most_extents: u64) -> anyhow::Result<Vec<FileMap>> {
    let len = (disks as u64 - 1) * MEMBER_BYTES;
    let area = |slot| Span {
        slot,
        offset: 0,
        len: MEMBER_BYTES,
    };
    let stack = Rc::new(Stack {
        set: "bench".into(),
        device: "md0".into(),
        array: Array {
            level: Level::new("raid5", 2, disks as u64)?,
            chunk_bytes: 512 << 10,
            component_bytes: MEMBER_BYTES,
            roles: (0..disks).map(area).map(Some).collect(),
            metadata: Vec::new(),
        },
        extents: vec![Extent {
            start: 0,
            len,
            target: 0,
        }],
    });
    let mut random = fastrand::Rng::with_seed(1);
    let file = |_| {
        let (count, extent_bytes) = (random.u64(1..=most_extents), 4096 << random.u32(0..9));
        let extent = |nth| Extent {
            start: nth * extent_bytes,
            len: extent_bytes,
            target: random.u64(0..len - extent_bytes),
        };
        FileMap {
            stack: stack.clone(),
            extents: (0..count).map(extent).collect(),
        }
    };
    Ok((0..FILES).map(file).collect())
}

fn main() -> anyhow::Result<()> {
    let model = Model::spin_down(Profile::ES3);
    for (disks, most_extents, workers) in [(8, 1, 1), (8, 4, 8), (64, 8, 8)] {
        let files = files(disks, most_extents)?;
        let began = Instant::now();
        let mut sorted: Vec<_> = files.iter().collect();
        sorted.sort_by_key(|file| file.extents[0].target);
        let sort_s = began.elapsed().as_secs_f64();
        let task = |file: &&FileMap| Task {
            disks: file.disks_for(0..u64::MAX, Access::Read),
            seconds: model.service_s(file.extents.iter().map(|extent| extent.len).sum()),
            ..Task::default()
        };
        let tasks: Vec<_> = sorted.iter().map(task).collect();
        let options = Options {
            workers,
            ..Options::default()
        };
        let plan = planner::plan(&tasks, options)?;
        black_box(power::calls(
            &plan,
            &model,
            (0..disks).collect(),
            Disks::NONE,
        ));
        let plan_s = began.elapsed().as_secs_f64();
        println!(
            "{FILES} files of up to {most_extents} extents, {disks} disks, {workers} workers: \
             {} groups in {plan_s:.2} s, {:.1} times the sort alone",
            plan.groups,
            plan_s / sort_s
        );
    }
    Ok(())
}
