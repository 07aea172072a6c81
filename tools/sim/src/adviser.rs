// SPDX-License-Identifier: GPL-2.0

//! Ranks choices of gears for a trace.

use crate::report::{capacity, header};
use crate::{baseline, geared, sea, setup::Setup, trace::Trace, units::percent, world::Outcome};
use anyhow::{ensure, Result};
use paraid::table;
use serde_json::{json, Value};
use std::{collections::BTreeSet, iter::successors};

/// Popularity is counted in at most this many equal parts of the array.
const PARTS: u64 = 1 << 18;
/// With full replicas, the share of the data in use that counts as hot: that of a 70:30 skew.
const HOT_PERMILLE: usize = 300;

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Goal {
    Energy,
    Latency,
    Capacity,
}

struct Choice {
    gears: Vec<usize>,
    volume: bool,
    capacity: f64,
    outcome: Outcome,
}

pub struct Ranking {
    always_on: Outcome,
    choices: Vec<Choice>,
    hot_share: f64,
    proposed_hosts: usize,
}

/// The share of the disks' work that goes to the most popular data.
fn hot_share(trace: &Trace, setup: &Setup) -> Result<f64> {
    let part_bytes = trace.span_bytes.div_ceil(PARTS).max(setup.raid.chunk_bytes);
    let mut work_ms = vec![0.0; (trace.span_bytes / part_bytes + 1) as usize];
    let mut replay = trace.replay();
    for request in replay.by_ref().filter(|request| request.len > 0) {
        work_ms[(request.offset / part_bytes) as usize] +=
            setup.profile.access_ms + request.len as f64 / setup.profile.transfer_mb_s / 1e3;
    }
    replay.finish()?;
    work_ms.sort_unstable_by(|a, b| b.total_cmp(a));
    let hot_parts = match setup.replica_permille {
        Some(permille) => work_ms.len() * permille as usize,
        None => work_ms.partition_point(|&ms| ms > 0.0) * HOT_PERMILLE,
    };
    Ok(work_ms.iter().take(hot_parts.div_ceil(1000)).sum::<f64>() / work_ms.iter().sum::<f64>())
}

/// For each of a spread of lowest gears: no middle gear, and gears that double.
fn candidates(setup: &Setup, proposed_hosts: usize) -> BTreeSet<Vec<usize>> {
    let top = setup.raid.disks;
    let hosts = successors(Some(setup.raid.tolerance() + 1), |hosts| {
        Some(hosts + 1 + hosts / 4)
    });
    let lowest = hosts
        .take_while(|&hosts| hosts < top)
        .chain([proposed_hosts]);
    let choices = |hosts: usize| {
        let doubling =
            successors(Some(hosts), |gear| Some(gear * 2)).take_while(|&gear| gear < top);
        [vec![hosts, top], doubling.chain([top]).collect()]
    };
    lowest
        .flat_map(choices)
        .chain([setup.gears.clone()])
        .collect()
}

impl Ranking {
    pub fn run(trace: &Trace, setup: &Setup, goal: Goal) -> Result<Self> {
        let (least, top) = (setup.raid.tolerance() + 1, setup.raid.disks);
        ensure!(
            least < top,
            "{} on {top} disks has no lower gear to choose: add a disk",
            setup.raid.level
        );
        setup.geometry(trace.span_bytes)?;
        let hot_share = hot_share(trace, setup)?;
        let proposed_hosts = sea::hot_disks(top, hot_share, 1.0 - hot_share).clamp(least, top - 1);
        let mut choices = Vec::new();
        let mut tried: Vec<_> = candidates(setup, proposed_hosts)
            .into_iter()
            .map(|gears| (gears, setup.volume))
            .collect();
        // With SSDs, the volume matters more than any gear.
        if setup.replica_devices > 0 && !setup.volume {
            tried.push((setup.gears.clone(), true));
        }
        for (gears, volume) in tried {
            let setup = Setup {
                gears,
                volume,
                ..setup.clone()
            };
            // On disks of a given size, a low gear may leave too little room for the trace.
            if let Ok(geometry) = setup.geometry(trace.span_bytes) {
                let outcome = geared::replay(trace, &setup, geometry)?;
                choices.push(Choice {
                    gears: setup.gears,
                    volume,
                    capacity: capacity(&geometry),
                    outcome,
                });
            }
        }
        let cost = |choice: &Choice| match goal {
            Goal::Energy => choice.outcome.joules,
            Goal::Latency => choice
                .outcome
                .latency
                .as_ref()
                .map_or(0.0, |latency| latency.mean_ms()),
            Goal::Capacity => -choice.capacity,
        };
        choices.sort_by(|a, b| {
            cost(a)
                .total_cmp(&cost(b))
                .then(a.outcome.joules.total_cmp(&b.outcome.joules))
        });
        let [always_on, _] = baseline::always_on_and_optimal(trace, setup)?;
        Ok(Self {
            always_on,
            choices,
            hot_share,
            proposed_hosts,
        })
    }

    pub fn json(&self) -> Value {
        let entry = |choice: &Choice| {
            let mut value = choice.outcome.json(&self.always_on);
            value["gears"] = choice.gears.clone().into();
            value["volume"] = choice.volume.into();
            value["capacity"] = choice.capacity.into();
            value
        };
        json!({
            "energy": "modelled",
            "always-on": self.always_on.json(&self.always_on),
            "ranking": self.choices.iter().map(entry).collect::<Value>(),
            "hot_share": self.hot_share,
            "proposed_hosts": self.proposed_hosts,
        })
    }

    pub fn text(&self) -> String {
        fn append<T>([a, b, c, d, e, f, g, h]: [T; 8], last: T) -> [T; 9] {
            [a, b, c, d, e, f, g, h, last]
        }
        let row = |name, outcome: &Outcome, capacity| {
            append(outcome.row(name, &self.always_on), percent(capacity))
        };
        let rows = self.choices.iter().map(|choice| {
            row(
                gear_list(&choice.gears) + if choice.volume { " --volume" } else { "" },
                &choice.outcome,
                choice.capacity,
            )
        });
        format!(
            "{}\nThe hot data takes {} of the load. SEA's rule, which balances load between hot and cold disks, proposes {} hosts.\n",
            table::text(append(header("gears"), ">capacity"), rows.chain([row("always-on".into(), &self.always_on, 1.0)])),
            percent(self.hot_share),
            self.proposed_hosts
        )
    }
}

pub fn gear_list(gears: &[usize]) -> String {
    gears
        .iter()
        .map(usize::to_string)
        .collect::<Vec<_>>()
        .join(",")
}
