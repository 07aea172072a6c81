// SPDX-License-Identifier: GPL-2.0

use clap::Parser;
use std::{fs, path::PathBuf};

#[derive(Parser)]
struct Line {
    #[command(subcommand)]
    command: paraid_plan::Command,
}

fn parse(words: &[&str]) -> Result<Line, clap::Error> {
    Line::try_parse_from(["pdadm"].iter().chain(words))
}

/// Runs a command over the tasks that logs each name, and fails for `bad`.
fn run(test: &str, tasks: &[u8], options: &[&str]) -> (Result<(), String>, String) {
    let folder = PathBuf::from(env!("CARGO_TARGET_TMPDIR"));
    let [input, log] = ["json", "log"].map(|kind| format!("{}/{test}.{kind}", folder.display()));
    fs::write(&input, tasks).unwrap();
    fs::write(&log, "").unwrap();
    let script = r#"printf '%s|' "$@" >>"$0"; [ "$1" != bad ]"#;
    let command = ["--", "sh", "-c", script, &log];
    let line = parse(&[&["plan", "--tasks", &input], options, &command].concat()).unwrap();
    let result = paraid_plan::run(line.command).map(drop);
    let result = result.map_err(|error| format!("{error:#}"));
    (result, fs::read_to_string(log).unwrap())
}

const TASKS: &str = r#"{
  "layouts": {"u": {"starting_disk": 0, "stripe_factor": 2, "stripe_size": 100}},
  "tasks": [
    {"name": "a b", "ranges": [{"file": "u", "length": 100}]},
    {"name": "$(é);*", "ranges": [{"file": "u", "offset": 100, "length": 1}], "seconds": 2},
    {"name": "c", "ranges": [{"file": "u", "offset": 200, "length": 100}]},
    {"name": "d", "disks": [1], "after": ["c"]}
  ]
}"#;

#[test]
fn names_arrive_as_they_are_in_the_planned_order() {
    let marked = format!("\u{feff}{}", TASKS.replace('\n', "\r\n"));
    let wide: Vec<_> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for text in [TASKS.as_bytes(), marked.as_bytes(), &wide] {
        assert_eq!(run("names", text, &[]), (Ok(()), "a b|c|$(é);*|d|".into()));
    }
}

#[test]
fn a_failure_stops_only_what_depends_on_it() {
    let tasks = br#"{"tasks": [{"name": "c", "after": ["b"]}, {"name": "b", "after": ["bad"]},
        {"name": "bad"}, {"name": "e", "after": ["d"]}, {"name": "d"}]}"#;
    let (result, log) = run("failure", tasks, &["--workers", "3"]);
    assert!(result.unwrap_err().contains("3 of 5"));
    assert_eq!(log.replace("bad|", ""), "d|e|");
}

#[test]
fn malformed_tasks_are_refused_with_their_place() {
    for (good, bad, words) in [
        (r#""seconds": 2"#, r#""secs": 2"#, "at line 5"),
        (r#""seconds": 2"#, r#""seconds": -2"#, "tasks[1]"),
        (
            r#""stripe_size": 100"#,
            r#""stripe_size": 0"#,
            "above 0 at line 2",
        ),
        (
            r#"["c"]"#,
            r#"["x"]"#,
            r#"tasks[3] ("d"): it comes after "x""#,
        ),
        (
            r#"["c"]"#,
            r#"["d"]"#,
            r#"tasks[3] ("d"): its dependences lead back"#,
        ),
        (
            "[1]",
            "[64]",
            "tasks[3] (\"d\"): its disks must be below 64",
        ),
        (
            "[1]",
            "[1], \"worker\": 999",
            "tasks[3] (\"d\"): its worker",
        ),
        (
            "a b",
            "d",
            "tasks[0] (\"d\"): a later task has the same name",
        ),
        ("a b", "-rf", "tasks[0] (\"-rf\"): a name"),
        ("200", "18446744073709551615", "tasks[2] (\"c\"): ranges[0]"),
        (r#""u", "length"#, r#""v", "length"#, "\"v\" is neither"),
    ] {
        let (result, log) = run("malformed", TASKS.replace(good, bad).as_bytes(), &[]);
        let error = result.unwrap_err();
        assert!(error.contains(words) && log.is_empty(), "{error}");
    }
}

#[test]
fn options_that_would_be_ignored_are_refused() {
    let accepts = |line: &str| parse(&line.split(' ').collect::<Vec<_>>()).is_ok();
    for line in [
        "hint nas --gear top --up 2,3 --in 1m --for 5 -- true",
        "hint nas --gear top --daily 02:00 --for 2h --days mon-fri",
        "hint nas --list --json",
        "pin --undo a b",
        "pin --list --json",
        "plan -0 a b",
    ] {
        assert!(accepts(line), "{line}");
    }
    for line in [
        "hint nas --for 5",
        "hint nas --gear top --daily 02:00",
        "hint nas --gear top --daily 02:00 --for 2h -- true",
        "hint nas --gear top --days mon",
        "hint nas --list --up 2",
        "pin --undo",
        "pin --list a",
        "plan a --tasks b",
        "plan a -0 -- true",
        "plan a --batch 2",
    ] {
        assert!(!accepts(line), "{line}");
    }
}
