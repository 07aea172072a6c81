// SPDX-License-Identifier: GPL-2.0

//! The commands that need no module.

mod writer;

use clap::Parser;
use paraid_engine::compr::cblock::Algorithm;
use std::{fs, path::Path, process::ExitCode};

#[derive(Parser)]
struct Line {
    #[command(subcommand)]
    command: pdadm::compr::Command,
}

fn compr(words: &[&str], paths: &[&Path]) -> Result<ExitCode, String> {
    let words = ["pdadm", "compr"].iter().chain(words).map(Path::new);
    let line = Line::try_parse_from(words.chain(paths.iter().copied()));
    pdadm::compr::run(line.map_err(|error| error.to_string())?.command)
        .map_err(|error| format!("{error:#}"))
}

fn text(algorithm: Algorithm) -> (Algorithm, Vec<u8>) {
    (
        algorithm,
        format!("written with {}\n", algorithm.name())
            .repeat(5000)
            .into_bytes(),
    )
}

#[test]
fn check_extracts_every_codec_finds_damage_and_changes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let [image, plain, rescued] =
        ["image", "plain", "rescued"].map(|name| folder.path().join(name));
    let parts = Algorithm::ALL.map(text);
    // The last frame alone could be taken for a torn one.
    writer::write(&image, &[&parts[..], &[text(Algorithm::Lzo)]].concat());
    assert_eq!(paraid::compr::identify(&image).as_deref(), Some("host"));

    let mut bytes = fs::read(&image).unwrap();
    assert_eq!(
        compr(&["check", "--extract"], &[&plain, &image]),
        Ok(ExitCode::SUCCESS)
    );
    assert!(fs::read(&image).unwrap() == bytes);
    let mut expected = fs::read(&plain).unwrap();
    for (mib, (_, part)) in expected.chunks(1 << 20).zip(&parts) {
        assert!(mib.starts_with(part) && mib[part.len()..].iter().all(|&byte| byte == 0));
    }
    assert!(compr(&["check", "--extract"], &[&image, &image])
        .unwrap_err()
        .contains("new file"));

    let raw = bytes
        .windows(17)
        .position(|it| it == b"written with none")
        .unwrap();
    bytes[raw] ^= 1;
    fs::write(&image, &bytes).unwrap();
    assert_eq!(
        compr(&["check", "--extract"], &[&rescued, &image]),
        Ok(ExitCode::FAILURE)
    );
    expected[4 << 20..][..16 << 10].fill(0);
    assert!(fs::read(&rescued).unwrap() == expected);

    fs::write(&image, &bytes[..8 << 20]).unwrap();
    assert!(compr(&["check"], &[&image]).unwrap_err().contains("shrunk"));
}

#[test]
fn bad_input_is_refused_with_its_cause() {
    let folder = tempfile::tempdir().unwrap();
    let (empty, missing) = (folder.path().join("empty"), folder.path().join("missing"));
    fs::write(&empty, "").unwrap();
    for (words, path, cause) in [
        (&["check"][..], &*empty, "not a compr device"),
        (&["check"], &missing, "cannot find"),
        (&["check"], folder.path(), "not a block device or an image"),
        (&["advise"], &missing, "cannot find"),
        (&["advise"], folder.path(), "no readable data"),
        (&["advise", "--ublock", "0"], &empty, "a ublock is"),
        (&["advise", "--cpu-watts", "nan"], &empty, "give a number"),
        (&["create", "z"], &empty, "not a block device"),
        (&["create", "../z"], &empty, "a name is"),
        (&["create", "z", "--algorithm", "xz"], &empty, "one of lzo"),
        (
            &["set", "z"],
            Path::new("ccache_bytes=1"),
            "from 256K to 1G",
        ),
    ] {
        let refusal = compr(words, &[path]).unwrap_err();
        assert!(refusal.contains(cause), "{words:?}: {refusal}");
    }
}
