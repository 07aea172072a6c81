// SPDX-License-Identifier: GPL-2.0

//! What pdadm does without the module or a disk.

use std::process::{Command, Output, Stdio};
use std::{fs, path::Path};

fn pdadm(words: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_pdadm"));
    command.args(words).stdin(Stdio::null());
    command
}

fn run(words: &[&str]) -> (Option<i32>, String) {
    let Output {
        status,
        stdout,
        stderr,
    } = pdadm(words).output().unwrap();
    (
        status.code(),
        String::from_utf8([stdout, stderr].concat()).unwrap(),
    )
}

#[test]
fn every_command_has_help_a_manual_page_and_completions() {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("man");
    let _ = fs::remove_dir_all(&folder);
    assert_eq!(
        run(&["man", folder.to_str().unwrap()]),
        (Some(0), "".into())
    );
    assert!(folder.join("pdadm.8").exists() && folder.join("raidtab.5").exists());
    let (help, completions) = (run(&["--help"]).1, run(&["completions", "bash"]).1);
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let commands: Vec<_> = listed
        .map_while(|line| line.split_whitespace().next())
        .collect();
    assert!(commands.contains(&"doctor"), "{help}");
    for command in commands.into_iter().filter(|&command| command != "help") {
        assert_eq!(run(&[command, "--help"]).0, Some(0), "{command}");
        assert!(
            folder.join(format!("pdadm-{command}.8")).exists(),
            "{command}"
        );
        assert!(
            completions.contains(&format!("pdadm,{command})")),
            "{command}"
        );
    }
    assert!(completions.contains("--incremental"));
}

#[test]
fn bad_input_names_its_cause() {
    for (line, cause) in [
        ("stop ../etc", "a set's name is"),
        (
            "create nas --level 7 --gears 2 a b",
            "use 0, 1, 4, 5, 6 or 10",
        ),
        (
            "create nas --level 1 --gears 2 absent b",
            "cannot find absent",
        ),
        ("mkraid -c absent /dev/md0", "absent: No such file"),
        ("mkraid -c /dev/zero /dev/md0", "under 1 MiB"),
        ("examine Cargo.toml", "no paraid superblock"),
        ("regear nas --replica-size 10", "such as 10%"),
        (
            "set nas drain_age_s=soon",
            "drain_age_s takes whole seconds",
        ),
    ] {
        let (code, text) = run(&line.split(' ').collect::<Vec<_>>());
        assert!(code > Some(0) && text.contains(cause), "{line}: {text}");
    }
}

#[test]
fn a_closed_pipe_is_quiet() {
    let (_, writer) = nix::unistd::pipe().unwrap();
    let output = pdadm(&["completions", "zsh"])
        .stdout(writer)
        .output()
        .unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
}

#[test]
fn sim_takes_the_spellings_of_create_and_set() {
    let trace = Path::new(env!("CARGO_TARGET_TMPDIR")).join("spellings.spc");
    fs::write(
        &trace,
        "0,0,4096,r,0\n0,800000,4096,w,400\n0,8,4096,r,900\n",
    )
    .unwrap();
    let sim = |options: &str| {
        let words = ["sim", trace.to_str().unwrap(), "--json"].into_iter();
        run(&words.chain(options.split(' ')).collect::<Vec<_>>())
    };
    for (typed, plain) in [
        ("--replica-size full", "--level 5"),
        ("--set drain_age_s=12h", "--set drain_age_s=43200"),
        ("--set park_after_s=1m", "--set park_after_s=60"),
        ("--set sync_kib_per_s=1MiB/s", "--set sync_kib_per_s=1024"),
        ("--idle-timeout 2m", "--idle-timeout 120"),
        ("--level RAID-6 --chunk 64kib", "--level 6 --chunk 65536"),
    ] {
        let outcome = sim(typed);
        assert_eq!(outcome.0, Some(0), "{typed}: {}", outcome.1);
        assert_eq!(outcome, sim(plain), "{typed}");
    }
    assert_ne!(sim("--set park_after_s=1m"), sim("--level 5"));
    let (code, text) = sim("--replica-size full --replica-devices 2");
    assert!(
        code == Some(1) && text.contains("not full replicas"),
        "{text}"
    );
}
