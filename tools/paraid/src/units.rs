// SPDX-License-Identifier: GPL-2.0

//! Reads sizes, shares and durations as people write them.

use anyhow::{ensure, Context, Result};
use paraid_engine::compr::settings::parse_size;
use std::time::Duration;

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

/// A journal's size in MiB, or 0 for `auto`.
pub fn journal_mib(text: &str) -> Result<u32> {
    if text.eq_ignore_ascii_case("auto") {
        return Ok(0);
    }
    let mib = size(text)
        .ok()
        .filter(|bytes| *bytes > 0 && bytes % (1 << 20) == 0)
        .and_then(|bytes| u32::try_from(bytes >> 20).ok());
    mib.context("give a whole number of MiB with its unit, such as 512M or 16G, or `auto`")
}

/// A number of bytes, such as `4096`, `512K` or `4 TiB`.
pub fn size(text: &str) -> Result<u64> {
    let text = text.trim().to_ascii_lowercase();
    let digits = text.trim_end_matches(char::is_alphabetic);
    let unit = text[digits.len()..].trim_end_matches("ib");
    let digits = digits.strip_prefix('+').unwrap_or(digits).trim_end();
    // The module's own parser takes only this plain form.
    Ok(parse_size(&format!("{digits}{unit}"))?)
}

/// A size in whole KiB, which is also the unit of a bare number.
pub fn size_kib(text: &str) -> Result<u64> {
    if let Ok(kib) = text.trim().parse() {
        return Ok(kib);
    }
    let bytes = size(text)?;
    ensure!(bytes % 1024 == 0, "give whole KiB, such as 64 or 1M");
    Ok(bytes / 1024)
}

/// A number of seconds, or a time such as `1h30m`.
pub fn duration(text: &str) -> Result<Duration> {
    let seconds = text.parse().ok().map(Duration::try_from_secs_f64);
    let parsed = seconds.map_or_else(|| humantime::parse_duration(text).ok(), Result::ok);
    parsed.context("write a time as 90, 90s, 15m or 1h30m")
}

/// A duration as a whole number of `unit`, which is also the unit of a bare number.
pub fn duration_in(text: &str, unit: Duration) -> Option<u64> {
    if text.parse::<f64>().is_ok() {
        return text.parse().ok();
    }
    let (nanos, unit) = (duration(text).ok()?.as_nanos(), unit.as_nanos());
    u64::try_from(nanos / unit)
        .ok()
        .filter(|_| nanos % unit == 0)
}

/// Rewrites `KEY=VALUE` with a plain number, in the unit that the key ends in.
fn setting(text: &str) -> Result<String> {
    let Some((key, value)) = text.split_once('=') else {
        return Ok(text.into());
    };
    // The module names the range of a number that is too large.
    if value.bytes().all(|byte| byte.is_ascii_digit()) {
        return Ok(text.into());
    }
    let (number, wanted) = match key.rsplit('_').next() {
        _ if key.ends_with("_kib_per_s") => (
            size_kib(value.trim_end_matches("/s")).ok(),
            "a rate such as 512K or 50M",
        ),
        Some("bytes") => (size(value).ok(), "a size such as 512K or 64M"),
        Some("s") => (
            duration_in(value, Duration::from_secs(1)),
            "whole seconds, such as 90, 5m or 12h",
        ),
        Some("ms") => (
            duration_in(value, Duration::from_millis(1)),
            "whole milliseconds, such as 500 or 2s",
        ),
        Some("percent") => (value.trim_end_matches('%').parse().ok(), "a whole number"),
        _ => (value.parse().ok(), "a whole number"),
    };
    let number = number.with_context(|| format!("{key} takes {wanted}, not {value:?}"))?;
    Ok(format!("{key}={number}"))
}

/// One argument may hold several settings, but then their values have no spaces.
fn assignments(arguments: &[String]) -> impl Iterator<Item = &str> {
    arguments.iter().flat_map(|text| {
        let has_several = text.matches('=').count() > 1;
        let words = text.split(move |c: char| has_several && c.is_whitespace());
        words.filter(|word| !word.is_empty())
    })
}

/// The settings of a set as the module takes them: words of `KEY=NUMBER`.
pub fn set_settings(arguments: &[String]) -> Result<String> {
    let plain: Vec<_> = assignments(arguments).map(setting).collect::<Result<_>>()?;
    Ok(plain.join(" "))
}

/// The same for compr. A value that is no quantity is passed on, since one setting is a word, and
/// compr's own refusal lists what would do.
pub fn compr_settings(arguments: &[String]) -> String {
    let plain = assignments(arguments).map(|text| setting(text).unwrap_or(text.into()));
    plain.collect::<Vec<_>>().join(" ")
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

#[test]
fn sizes_and_times_have_many_spellings() {
    for text in ["2097152", "2M", "2m", "2MiB", "2mib", " +2048 KIB "] {
        assert_eq!(size(text).unwrap(), 2 << 20, "{text}");
    }
    for text in ["", "M", "-1", "1.5G", "1MB", "1 2", "1é", "99999999T"] {
        assert!(size(text).is_err(), "{text}");
    }
    assert_eq!(
        ["64", "64k", "1M", "1ib"].map(|text| size_kib(text).ok()),
        [Some(64), Some(64), Some(1024), None]
    );
    assert_eq!(duration("1h30m").unwrap(), duration("5400").unwrap());
    assert_eq!(duration("0.5").unwrap(), Duration::from_millis(500));
    assert!(duration("-1").is_err() && duration("nan").is_err());
    assert!(setting("queue_ms=1.5").is_err());
}

#[test]
fn both_modes_take_units_in_their_settings() {
    let typed = ["drain_age_s=1h 30m", "linger_s=1m  queue_ms=5"].map(String::from);
    assert_eq!(
        set_settings(&typed).unwrap(),
        "drain_age_s=5400 linger_s=60 queue_ms=5"
    );
    let typed = ["algorithm=lz4", "dirty_age_s=2m", "ccache_bytes=1 MiB"].map(String::from);
    assert_eq!(
        compr_settings(&typed),
        "algorithm=lz4 dirty_age_s=120 ccache_bytes=1048576"
    );
}
