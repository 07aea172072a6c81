// SPDX-License-Identifier: GPL-2.0

//! The four policies side by side, as a table or as JSON.

use crate::trace::{spelling, Trace};
use crate::units::{percent, seconds};
use crate::{baseline, geared, setup::Setup, world::Outcome};
use anyhow::Result;
use paraid::{power::JOULES_PER_KWH, table};
use paraid_engine::layout::Geometry;
use serde_json::{json, Map, Value};

pub struct Comparison {
    pub geometry: Geometry,
    pub always_on: Outcome,
    pub idle_timer: Outcome,
    pub paraid: Outcome,
    pub optimal: Outcome,
}

/// Usable space, as a fraction of what md gives on the bare disks.
pub fn capacity(geometry: &Geometry) -> f64 {
    geometry.member_bytes() as f64 / geometry.disk_bytes() as f64
}

impl Outcome {
    pub fn saved(&self, always_on: &Self) -> f64 {
        1.0 - self.joules / always_on.joules
    }

    pub(crate) fn json(&self, always_on: &Self) -> Value {
        let mut value = json!({
            "joules": self.joules,
            "saved": self.saved(always_on),
            "spin_ups": self.spin_ups,
            "cycles_per_disk_day": self.cycles_per_disk_day,
            "spin_up_waits": self.latency.as_ref().map_or(0, |latency| latency.spin_up_waits),
        });
        if let Some(latency) = &self.latency {
            value["mean_ms"] = latency.mean_ms().into();
            value["p99_ms"] = latency.p99_ms().into();
            value["slower_than_5_s"] = latency.slow.into();
            value["disks"] = self
                .disks
                .iter()
                .map(|disk| {
                    json!({
                        "joules": disk.joules,
                        "busy_s": seconds(disk.busy_ns),
                        "standby_s": seconds(disk.standby_ns),
                        "read_bytes": disk.read_bytes,
                        "written_bytes": disk.written_bytes,
                        "spin_ups": disk.spin_ups,
                        "most_spin_ups_in_a_day": disk.most_spin_ups_in_a_day,
                    })
                })
                .collect();
        }
        value
    }

    /// A row under [`header`].
    pub(crate) fn row(&self, name: String, always_on: &Self) -> [String; 8] {
        let [mean, p99, waits] = match &self.latency {
            Some(latency) => [
                format!("{:.1}", latency.mean_ms()),
                format!("{:.1}", latency.p99_ms()),
                latency.spin_up_waits.to_string(),
            ],
            None => ["-", "-", "0"].map(String::from),
        };
        let kwh = format!("{:.4}", self.joules / JOULES_PER_KWH);
        let cycles = format!("{:.1}", self.cycles_per_disk_day);
        [
            name,
            kwh,
            percent(self.saved(always_on)),
            mean,
            p99,
            waits,
            self.spin_ups.to_string(),
            cycles,
        ]
    }
}

pub fn header(first: &str) -> [&str; 8] {
    [
        first,
        ">modelled kWh",
        ">saved",
        ">mean ms",
        ">p99 ms",
        ">spin-up waits",
        ">spin-ups",
        ">cycles/day",
    ]
}

impl Comparison {
    pub fn run(trace: &Trace, setup: &Setup) -> Result<Self> {
        let geometry = setup.geometry(trace.span_bytes)?;
        std::thread::scope(|scope| {
            let plain = scope.spawn(|| {
                anyhow::Ok((
                    baseline::always_on_and_optimal(trace, setup)?,
                    baseline::idle_timer(trace, setup)?,
                ))
            });
            let paraid = geared::replay(trace, setup, geometry)?;
            let ([always_on, optimal], idle_timer) = plain
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            Ok(Self {
                geometry,
                always_on,
                idle_timer,
                paraid,
                optimal,
            })
        })
    }

    pub fn policies(&self) -> [(&str, &Outcome); 4] {
        [
            ("always-on", &self.always_on),
            ("idle-timer", &self.idle_timer),
            ("paraid", &self.paraid),
            ("optimal", &self.optimal),
        ]
    }

    pub fn saved(&self, outcome: &Outcome) -> f64 {
        outcome.saved(&self.always_on)
    }

    pub fn json(&self, trace: &Trace) -> Value {
        let entry =
            |(name, outcome): (&str, &Outcome)| (name.to_owned(), outcome.json(&self.always_on));
        let mut policies: Map<_, _> = self.policies().into_iter().map(entry).collect();
        policies["paraid"]["shifts"] = self.paraid.shift_count.into();
        policies["paraid"]["first_shifts"] = self
            .paraid
            .shifts
            .iter()
            .map(|shift| json!({ "at_s": shift.at_s, "gear": shift.gear }))
            .collect();
        json!({
            "energy": "modelled",
            "format": spelling(trace.format),
            "time_unit": spelling(trace.time_unit),
            "warnings": trace.warnings,
            "read_bytes": trace.read_bytes,
            "written_bytes": trace.written_bytes,
            "requests": trace.requests,
            "writes": trace.writes,
            "duration_s": seconds(trace.duration_ns),
            "span_bytes": trace.span_bytes,
            "disk_bytes": self.geometry.disk_bytes(),
            "capacity": capacity(&self.geometry),
            "policies": policies,
        })
    }

    pub fn text(&self) -> String {
        let rows = self
            .policies()
            .map(|(name, outcome)| outcome.row(name.into(), &self.always_on));
        let capacity = percent(capacity(&self.geometry));
        format!(
            "{}\nparaid leaves {capacity} of plain md's capacity.\n",
            table::text(header("policy"), rows)
        )
    }
}
