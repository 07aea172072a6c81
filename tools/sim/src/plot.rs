// SPDX-License-Identifier: GPL-2.0

//! Load, gear and watts over time, as an SVG.

use crate::{report::Comparison, world::Point};
use std::fmt::{self, Write};

const WIDTH: f64 = 900.0;
const LEFT: f64 = 64.0;
const RIGHT: f64 = WIDTH - 40.0;
const TOP: f64 = 84.0;
const PANEL_HEIGHT: f64 = 130.0;
const PANEL_PITCH: f64 = 170.0;
const COLOURS: [&str; 3] = ["#777777", "#d55e00", "#0072b2"];

/// A title, the total whose rate is drawn, and how many policies differ in it.
type Panel = (&'static str, fn(&Point) -> f64, usize);

const PANELS: [Panel; 3] = [
    ("Load, requests a second", |point| point.requests as f64, 1),
    ("Gear, disks spinning", |point| point.awake_disk_s, 3),
    ("Modelled power, watts", |point| point.joules, 3),
];

fn escape(text: &str) -> String {
    let safe = |c: char| match c {
        '<' | '>' | '&' => format!("&#{};", u32::from(c)),
        '\0'..' ' | '\u{fffe}' | '\u{ffff}' => "\u{fffd}".into(),
        _ => c.into(),
    };
    text.chars().map(safe).collect()
}

/// A round step that cuts `0..=most` into at most `parts`.
fn step(most: f64, parts: f64) -> f64 {
    let least = (most / parts).max(0.001);
    let decade = 10f64.powf(least.log10().floor());
    let mut steps = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * decade);
    steps
        .find(|&step| step >= least * 0.999)
        .unwrap_or(10.0 * decade)
}

fn ticks(step: f64, most: f64) -> impl Iterator<Item = f64> {
    (0..=(most / step + 0.001) as u32).map(move |tick| (f64::from(tick) * step * 1e3).round() / 1e3)
}

/// The end of each interval, and the rate within it. A sliver at the end would only be noise.
fn rates(timeline: &[Point], total: fn(&Point) -> f64) -> Vec<(f64, f64)> {
    let usual_s = timeline.get(1).map_or(0.0, |point| point.at_s);
    timeline
        .windows(2)
        .filter(|pair| pair[1].at_s - pair[0].at_s > usual_s / 2.0)
        .map(|pair| {
            (
                pair[1].at_s,
                (total(&pair[1]) - total(&pair[0])) / (pair[1].at_s - pair[0].at_s),
            )
        })
        .collect()
}

pub fn draw(title: &str, comparison: &Comparison) -> Result<String, fmt::Error> {
    let policies = &comparison.policies()[..COLOURS.len()];
    let ends = policies
        .iter()
        .filter_map(|(_, outcome)| outcome.timeline.last());
    let end_s = ends.fold(0.001, |end_s, point| point.at_s.max(end_s));
    let x = |at_s: f64| LEFT + (RIGHT - LEFT) * at_s / end_s;
    let height = TOP + 3.0 * PANEL_PITCH + 10.0;
    let mut svg = String::new();
    writeln!(
        svg,
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13">"#
    )?;
    writeln!(svg, r#"<rect width="100%" height="100%" fill="white"/>"#)?;
    writeln!(
        svg,
        r#"<text x="{LEFT}" y="24" font-size="16">{}</text>"#,
        escape(title)
    )?;
    for (((name, outcome), colour), place) in policies.iter().zip(COLOURS).zip(0..) {
        let (left, saved) = (
            LEFT + 220.0 * f64::from(place),
            100.0 * comparison.saved(outcome),
        );
        writeln!(
            svg,
            r#"<text x="{left}" y="46" fill="{colour}">&#9632; {name}, {saved:.1}% saved</text>"#
        )?;
    }
    let mut bottom = TOP + PANEL_HEIGHT - PANEL_PITCH;
    for (name, total, count) in PANELS {
        bottom += PANEL_PITCH;
        let lines: Vec<_> = policies[..count]
            .iter()
            .map(|(_, outcome)| rates(&outcome.timeline, total))
            .collect();
        let most = lines
            .iter()
            .flatten()
            .fold(0.001, |most, point| point.1.max(most));
        let step = step(most, 5.0);
        let most = (most / step - 0.001).ceil() * step;
        let y = |value: f64| bottom - PANEL_HEIGHT * value / most;
        writeln!(
            svg,
            r#"<text x="{LEFT}" y="{}" font-weight="bold">{name}</text>"#,
            y(most) - 8.0
        )?;
        for tick in ticks(step, most) {
            let y = y(tick);
            writeln!(
                svg,
                r##"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="#ddd"/><text x="{}" y="{y:.1}" dy="4" text-anchor="end">{tick}</text>"##,
                LEFT - 6.0
            )?;
        }
        for (line, colour) in lines.iter().zip(COLOURS) {
            write!(
                svg,
                r#"<path fill="none" stroke="{colour}" stroke-width="1.5" d="M{LEFT} {:.1}"#,
                y(line.first().map_or(0.0, |point| point.1))
            )?;
            for &(at_s, value) in line {
                write!(svg, "V{:.1}H{:.1}", y(value), x(at_s))?;
            }
            writeln!(svg, r#""/>"#)?;
        }
    }
    let (unit, unit_s) = match end_s {
        ..300.0 => ("s", 1.0),
        ..18_000.0 => ("min", 60.0),
        _ => ("h", 3600.0),
    };
    for tick in ticks(step(end_s / unit_s, 12.0), end_s / unit_s) {
        writeln!(
            svg,
            r#"<text x="{:.1}" y="{}" text-anchor="middle">{tick} {unit}</text>"#,
            x(tick * unit_s),
            bottom + 20.0
        )?;
    }
    Ok(svg + "</svg>\n")
}
