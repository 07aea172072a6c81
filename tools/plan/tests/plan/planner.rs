// SPDX-License-Identifier: GPL-2.0

use crate::task;
use paraid_plan::planner::{plan, Options, Order, Plan, Task};
use paraid_plan::Disks;

fn order(plan: &Plan) -> Vec<usize> {
    plan.steps.iter().map(|step| step.task).collect()
}

#[test]
fn no_schedule_breaks_a_dependence() {
    let (mut partitioned, mut merged) = (0, 0);
    for seed in 0..1500 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (count, workers) = (random.usize(0..60), random.usize(1..5));
        let (tags, most_after) = (1 << random.u32(1..5), random.usize(0..5));
        // Dependences follow a hidden order, so they may point either way in the list.
        let mut hidden: Vec<_> = (0..count).collect();
        random.shuffle(&mut hidden);
        let mut tasks = vec![Task::default(); count];
        for (rank, &at) in hidden.iter().enumerate() {
            let after = 0..random.usize(0..=most_after.min(rank));
            tasks[at] = Task {
                after: after.map(|_| hidden[random.usize(0..rank)]).collect(),
                disks: Disks(random.u64(0..tags)),
                seconds: random.u8(0..4).into(),
                worker: random.bool().then(|| random.usize(0..workers)),
            };
        }
        for order in [Order::Given, Order::PerWorker, Order::AcrossWorkers] {
            let options = Options {
                workers,
                order,
                awake: Disks(random.u64(0..tags)),
            };
            let plan = plan(&tasks, options).unwrap();
            let (mut ends_s, mut free_s) = (vec![None; count], vec![0.0; workers]);
            for step in &plan.steps {
                let task = &tasks[step.task];
                let ended = |&before: &usize| ends_s[before].is_some_and(|at| at <= step.start_s);
                assert!(task.after.iter().all(ended), "seed {seed}");
                assert!(step.start_s >= free_s[step.worker], "seed {seed}");
                assert_eq!(task.worker.unwrap_or(step.worker), step.worker);
                assert_eq!(step.end_s - step.start_s, task.seconds);
                assert_eq!(ends_s[step.task].replace(step.end_s), None, "seed {seed}");
                free_s[step.worker] = step.end_s;
            }
            assert_eq!(plan.steps.len(), count, "seed {seed}");
            partitioned += plan.partitioned;
            merged += plan.merged;
        }
    }
    assert!(partitioned > 0 && merged > 0, "{partitioned} {merged}");
}

#[test]
fn equal_tags_run_together_and_near_tags_follow() {
    let tags = [0b0001, 0b1100, 0b0011, 0b0001, 0b0110, 0b1100, 0b0010];
    let tasks = tags.map(|tag| task(tag, 1.0, &[]));
    let plan = plan(&tasks, Options::default()).unwrap();
    assert_eq!(order(&plan), [0, 3, 2, 6, 4, 1, 5]);
}

#[test]
fn a_group_that_wakes_nothing_comes_before_a_nearer_one() {
    let tasks = [0b11111, 0b00001].map(|tag| task(tag, 1.0, &[]));
    let options = Options {
        awake: Disks(0b01111),
        ..Options::default()
    };
    assert_eq!(order(&plan(&tasks, options).unwrap()), [1, 0]);
}

#[test]
fn a_cycle_is_partitioned_if_it_can_be() {
    let tasks = [
        task(0b1101, 1.0, &[]),
        task(0b0001, 1.0, &[0]),
        task(0b0010, 1.0, &[1]),
        task(0b1101, 1.0, &[2]),
        task(0b1101, 1.0, &[]),
    ];
    let plan = plan(&tasks, Options::default()).unwrap();
    assert_eq!((plan.partitioned, plan.merged, plan.groups), (1, 0, 4));
    assert_eq!(order(&plan), [0, 4, 1, 2, 3]);
}

#[test]
fn a_chain_that_alternates_is_merged() {
    let link = |at: usize| task(1 << (at % 2), 1.0, at.checked_sub(1).as_slice());
    let tasks: Vec<_> = (0..10).map(link).collect();
    let plan = plan(&tasks, Options::default()).unwrap();
    assert_eq!((plan.partitioned, plan.merged, plan.groups), (0, 1, 1));
}

#[test]
fn workers_keep_to_the_same_disks() {
    let tasks = [(0, 0b01), (0, 0b10), (1, 0b10), (1, 0b01)].map(|(worker, tag)| Task {
        worker: Some(worker),
        ..task(tag, 1.0, &[])
    });
    let at_first = |order| -> Disks {
        let options = Options {
            workers: 2,
            order,
            ..Options::default()
        };
        let steps = plan(&tasks, options).unwrap().steps;
        steps[..2].iter().map(|step| step.disks).sum()
    };
    assert_eq!(at_first(Order::PerWorker), Disks(0b11));
    assert_eq!(at_first(Order::AcrossWorkers), Disks(0b01));
}

#[test]
fn a_refusal_names_a_task_on_the_cycle() {
    let tasks = [task(1, 1.0, &[1]), task(1, 1.0, &[2]), task(1, 1.0, &[1])];
    assert_eq!(plan(&tasks, Options::default()).unwrap_err().task, Some(1));
    for bad in [
        task(1, f64::NAN, &[]),
        task(1, -1.0, &[]),
        task(1, 1.0, &[1]),
    ] {
        assert_eq!(plan(&[bad], Options::default()).unwrap_err().task, Some(0));
    }
}
