// SPDX-License-Identifier: GPL-2.0

//! Gathers each worker's tasks of one tag into a class, and breaks the cycles among classes.

use super::task::Task;
use crate::disks::Disks;
use petgraph::algo::kosaraju_scc;
use petgraph::graph::DiGraph;
use std::{collections::HashMap, hash::Hash};

/// Tasks that one worker runs without a break.
#[derive(Default)]
pub struct Group {
    pub tasks: Vec<usize>,
    pub worker: usize,
    pub disks: Disks,
    pub seconds: f64,
    /// The groups that wait for this one.
    pub followers: Vec<usize>,
}

/// Groups whose dependences have no cycle.
pub struct Grouping {
    pub groups: Vec<Group>,
    pub partitioned: usize,
    pub merged: usize,
}

/// The classes that lie on common cycles, or one class that lies on none.
#[derive(Clone, Default)]
struct Cycle {
    classes: usize,
    tasks: usize,
    pieces: usize,
    worker: Option<usize>,
    spans_workers: bool,
}

impl Cycle {
    /// Whether partitioning fails: halving classes is not enough, and what it takes leaves little
    /// but single tasks. Classes of different workers cannot merge, as a group has one worker.
    fn must_merge(&self) -> bool {
        !self.spans_workers && self.pieces > 2 * self.classes && 2 * self.pieces > self.tasks
    }
}

/// `sequence` is a topological order, which each group keeps.
pub fn form(tasks: &[Task], sequence: &[usize], workers: &[usize]) -> Grouping {
    let (class, classes) = number(sequence, |at| (workers[at], tasks[at].disks));
    let mut graph = DiGraph::<(), (), usize>::default();
    for _ in 0..classes {
        graph.add_node(());
    }
    graph.extend_with_edges(edges(tasks, &class));
    let components = kosaraju_scc(&graph);
    let mut cycles = vec![Cycle::default(); components.len()];
    let mut cycle_of_class = vec![0; classes];
    for (cycle, members) in components.iter().enumerate() {
        cycles[cycle].classes = members.len();
        for member in members {
            cycle_of_class[member.index()] = cycle;
        }
    }
    let cycle_of = |at: usize| cycle_of_class[class[at]];

    // A task's depth is how often its longest chain of dependences changes class within the cycle.
    // Every dependence between the pieces of equal class and depth leads deeper, so none loops.
    let mut depth = vec![0usize; tasks.len()];
    for &at in sequence {
        let inside = |&&before: &&usize| cycle_of(before) == cycle_of(at);
        let below = |&before: &usize| depth[before] + usize::from(class[before] != class[at]);
        let deepest = tasks[at].after.iter().filter(inside).map(below).max();
        depth[at] = deepest.unwrap_or(0);
    }
    let (piece, pieces) = number(sequence, |at| (class[at], depth[at]));
    let mut counted = vec![false; pieces];
    for &at in sequence {
        let cycle = &mut cycles[cycle_of(at)];
        cycle.tasks += 1;
        cycle.pieces += usize::from(!std::mem::replace(&mut counted[piece[at]], true));
        cycle.spans_workers |= *cycle.worker.get_or_insert(workers[at]) != workers[at];
    }

    let (group_of, count) = number(sequence, |at| {
        let cycle = cycle_of(at);
        (cycle, (!cycles[cycle].must_merge()).then_some(piece[at]))
    });
    let mut groups: Vec<_> = (0..count).map(|_| Group::default()).collect();
    for &at in sequence {
        let group = &mut groups[group_of[at]];
        group.tasks.push(at);
        group.worker = workers[at];
        group.disks = group.disks | tasks[at].disks;
        group.seconds += tasks[at].seconds;
    }
    for (from, to) in edges(tasks, &group_of) {
        groups[from].followers.push(to);
    }
    let merged = cycles.iter().filter(|cycle| cycle.must_merge()).count();
    Grouping {
        groups,
        partitioned: cycles.iter().filter(|cycle| cycle.classes > 1).count() - merged,
        merged,
    }
}

/// Numbers the distinct keys as they first appear. Gives each task's number, and how many there are.
fn number<K: Hash + Eq>(sequence: &[usize], key: impl Fn(usize) -> K) -> (Vec<usize>, usize) {
    let mut known = HashMap::new();
    let mut numbers = vec![0; sequence.len()];
    for &at in sequence {
        let next = known.len();
        numbers[at] = *known.entry(key(at)).or_insert(next);
    }
    (numbers, known.len())
}

/// The distinct dependences between nodes, given each task's node.
fn edges(tasks: &[Task], node: &[usize]) -> Vec<(usize, usize)> {
    let mut edges: Vec<_> = (tasks.iter().zip(node))
        .flat_map(|(task, &to)| task.after.iter().map(move |&before| (node[before], to)))
        .filter(|(from, to)| from != to)
        .collect();
    edges.sort_unstable();
    edges.dedup();
    edges
}
