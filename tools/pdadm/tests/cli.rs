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
