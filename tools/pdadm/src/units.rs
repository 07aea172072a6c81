// SPDX-License-Identifier: GPL-2.0

//! Reads sizes, shares and durations as people write them.

use anyhow::{Context, Result};

/// Thousandths of the raw space, or 0 for `full`.
pub fn replica_size(text: &str) -> Result<u16> {
    if text.eq_ignore_ascii_case("full") {
        return Ok(0);
    }
    let percent = text
        .strip_suffix('%')
        .and_then(|number| number.trim().parse::<f64>().ok());
    let permille = percent.map(|percent| (percent * 10.0).round());
    let permille = permille.filter(|permille| (1.0..=500.0).contains(permille));
    Ok(permille.context("give a share from 0.1% to 50%, such as 10%, or `full`")? as u16)
}

fn kib(text: &str) -> Option<u64> {
    let lower = text.trim_end_matches("/s").to_lowercase();
    let (digits, unit) = lower.split_at(lower.find(char::is_alphabetic)?);
    let shift = match unit {
        "k" | "kib" => 0,
        "m" | "mib" => 10,
        "g" | "gib" => 20,
        _ => return None,
    };
    digits.trim().parse::<u64>().ok()?.checked_mul(1 << shift)
}

fn whole(text: &str, unit_ms: u128) -> Option<u64> {
    let nanos = humantime::parse_duration(text).ok()?.as_nanos();
    let unit = unit_ms * 1_000_000;
    u64::try_from(nanos / unit)
        .ok()
        .filter(|_| nanos % unit == 0)
}

/// Rewrites `KEY=VALUE` with a plain number, in the unit that the key ends in.
pub fn setting(text: &str) -> Result<String> {
    let Some((key, value)) = text.split_once('=') else {
        return Ok(text.into());
    };
    // One argument may hold several plain settings.
    if value.contains('=') || value.bytes().all(|byte| byte.is_ascii_digit()) {
        return Ok(text.into());
    }
    let (number, wanted) = match key.rsplit('_').next() {
        _ if key.ends_with("_kib_per_s") => (kib(value), "a rate such as 512K or 50M"),
        Some("s") => (whole(value, 1000), "whole seconds, such as 90, 5m or 12h"),
        Some("ms") => (whole(value, 1), "whole milliseconds, such as 500 or 2s"),
        Some("percent") => (value.trim_end_matches('%').parse().ok(), "a whole number"),
        _ => (None, "a whole number"),
    };
    let number = number.with_context(|| format!("{key} takes {wanted}, not {value:?}"))?;
    Ok(format!("{key}={number}"))
}

#[test]
fn units_become_the_keys_own() {
    for (typed, plain) in [
        ("drain_age_s=12h", "drain_age_s=43200"),
        ("drain_age_s=90", "drain_age_s=90"),
        ("queue_ms=2s", "queue_ms=2000"),
        ("sync_kib_per_s=50MiB/s", "sync_kib_per_s=51200"),
        ("up_percent=70%", "up_percent=70"),
    ] {
        assert_eq!(setting(typed).unwrap(), plain);
    }
    for bad in [
        "linger_s=1500ms",
        "linger_s=-1",
        "sync_kib_per_s=5h",
        "idle_mw=8W",
    ] {
        assert!(setting(bad).is_err(), "{bad}");
    }
    let sizes =
        ["10%", "2.5%", "full", "10", "0%", "100%", "nan%"].map(|size| replica_size(size).ok());
    assert_eq!(
        sizes,
        [Some(100), Some(25), Some(0), None, None, None, None]
    );
}
