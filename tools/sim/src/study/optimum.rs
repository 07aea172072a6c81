// SPDX-License-Identifier: GPL-2.0

//! The least energy in which a disk can serve given requests.

use paraid::power::Model;

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub start_s: f64,
    /// How long it takes at full speed.
    pub seconds: f64,
}

/// Rounding may leave a request that follows at once looking a little early.
const SLACK_S: f64 = 1e-9;

/// The exact minimum, in joules, from full speed at time 0 until `end_s`. Each request starts on
/// time, is served at level `slowest` or above, and ends before the next starts.
///
/// The only thing that one request passes to the next is its level, so dynamic programming over
/// the levels solves what is otherwise an integer program.
pub fn optimum(requests: &[Request], end_s: f64, model: &Model, slowest: usize) -> f64 {
    // For each level at which the last request can be served: when it ends, and the energy so far.
    let mut states = vec![(model.top(), 0.0, 0.0)];
    let reach = |states: &[(usize, f64, f64)], at_s: f64, level: Option<usize>| {
        let through = |&(from, free_s, joules): &(usize, f64, f64)| {
            let (_, gap_joules) = model.cheapest(from, at_s - free_s + SLACK_S, level)?;
            Some(joules + gap_joules)
        };
        states.iter().filter_map(through).reduce(f64::min)
    };
    for request in requests {
        let serve = |level| {
            let before = reach(&states, request.start_s, Some(level))?;
            let cost = model.serve(level, request.seconds);
            Some((level, request.start_s + cost.seconds, before + cost.joules))
        };
        states = (slowest.max(1)..=model.top()).filter_map(serve).collect();
    }
    reach(&states, end_s, None).unwrap_or(f64::INFINITY)
}
