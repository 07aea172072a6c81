// SPDX-License-Identifier: GPL-2.0

//! Reads sizes. xtask includes this file too, so it uses nothing else of the engine.

/// Reads a number of bytes, which may end in K, M, G or T, with or without `iB`.
pub fn parse(text: &str) -> Option<u64> {
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit());
    let is_unit = |letter: &str| {
        unit.split_at_checked(1).is_some_and(|(first, rest)| {
            first.eq_ignore_ascii_case(letter) && (rest.is_empty() || rest == "iB")
        })
    };
    let power = match unit {
        "" => Some(0),
        _ => (1..)
            .zip(["k", "m", "g", "t"])
            .find_map(|(power, letter)| is_unit(letter).then_some(power)),
    };
    let number = text.strip_suffix(unit).and_then(|n| n.parse::<u64>().ok());
    number?.checked_mul(1 << (10 * power?))
}
