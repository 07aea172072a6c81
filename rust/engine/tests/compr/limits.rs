// SPDX-License-Identifier: GPL-2.0

//! Layouts, settings, names and the test for noise.

use paraid_engine::compr::cblock::looks_random;
use paraid_engine::compr::geometry::Geometry;
use paraid_engine::compr::settings::{parse_size, Settings};
use paraid_engine::compr::superblock::Name;
use paraid_engine::protocol::record::Record;

#[test]
fn every_default_layout_fits_its_disk_and_is_not_overcommitted() {
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..5000 {
        let disk = (64 << 20) + (rng.u64(..31 << 40) >> rng.u32(..24));
        let geometry = Geometry::plan(disk, 4096 << rng.u32(..6), None).unwrap();
        assert!(!geometry.is_overcommitted());
        assert!(geometry.segment_offset(geometry.segments()) + geometry.segment_offset(0) < disk);
        assert!(disk < 1 << 30 || geometry.logical_bytes() > disk / 100 * 80);
    }
}

#[test]
fn impossible_layouts_are_refused() {
    for (disk, ublock, logical) in [
        (0, 4096, None),
        (15 << 20, 4096, None),
        (16 << 20, 128 << 10, None),
        (u64::MAX, 16384, None),
        (1 << 30, 0, None),
        (1 << 30, 12 << 10, None),
        (1 << 30, 256 << 10, None),
        (1 << 30, 4096, Some(0)),
        (1 << 30, 4096, Some(4097)),
        (1 << 30, 4096, Some(1 << 40)),
        (1 << 30, 4096, Some(1 << 63)),
    ] {
        assert!(
            Geometry::plan(disk, ublock, logical).is_err(),
            "{disk} {ublock} {logical:?}"
        );
    }
}

#[test]
fn sizes_settings_and_names_are_checked() {
    for (text, bytes) in [
        ("7", 7),
        ("16k", 16 << 10),
        ("3MiB", 3 << 20),
        ("2T", 2 << 40),
    ] {
        assert_eq!(parse_size(text), Ok(bytes));
    }
    for text in ["", "M", "-1", "1.5G", "1MB", "1 M", "1é", "99999999T"] {
        assert!(parse_size(text).is_err(), "{text}");
    }
    let update = |text: &str| Settings::default().updated(text.split(' '));
    let changed = update("algorithm=zstd ccache_bytes=1G dirty_age_s=0").unwrap();
    assert_eq!((changed.ccache_bytes, changed.dirty_age_s), (1 << 30, 0));
    let mut line = String::new();
    changed.write_line(&mut line).unwrap();
    assert_eq!(update(line.trim_end()), Ok(changed));
    for text in [
        "x=1",
        "algorithm",
        "algorithm=xz",
        "ccache_bytes=4G",
        "ucache_bytes=1",
        "dirty_percent=0",
        "dirty_age_s=-1",
    ] {
        assert!(update(text).is_err(), "{text}");
    }
    assert_eq!(Name::new("a.b-c_1").unwrap().as_str(), "a.b-c_1");
    for text in ["", "..", "-a", "a/b", "a b", "a\0", &"a".repeat(25)] {
        assert!(Name::new(text).is_err(), "{text}");
    }
}

#[test]
fn noise_is_told_from_what_would_shrink() {
    for (seed, len) in (0..600).map(|seed| (seed, 4096 << (seed % 6))) {
        let mut noise = vec![0; len];
        fastrand::Rng::with_seed(seed).fill(&mut noise);
        assert!(looks_random(&noise));
        assert!(!looks_random(&noise[..len / 4].repeat(4)));
        noise
            .chunks_mut(512)
            .for_each(|sector| sector[384..].fill(0));
        assert!(!looks_random(&noise), "{len}");
    }
}

#[test]
fn the_default_cache_of_the_table_follows_the_table_and_the_memory() {
    let mib = |settings: Settings, logical_gib: u64, spare_gib: u64| {
        let geometry = Geometry::plan(20 << 40, 16 << 10, Some(logical_gib << 30)).unwrap();
        settings.table_bytes(&geometry, spare_gib << 30) >> 20
    };
    for (logical_gib, spare_gib, expected) in [
        (1, 64, 32),
        (128, 64, 96),
        (1024, 0, 32),
        (1024, 4, 256),
        (16 << 10, 64, 1024),
    ] {
        assert_eq!(mib(Settings::default(), logical_gib, spare_gib), expected);
    }
    let set = Settings::default().updated(["table_cache_bytes=8M"].into_iter());
    assert_eq!(mib(set.unwrap(), 1024, 64), 8);
}
