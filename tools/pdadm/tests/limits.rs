// SPDX-License-Identifier: GPL-2.0

//! A job past its limit is refused before it has filled the memory.

use paraid::plan::planner::MAX_TASKS;
use std::{fs, process::Command};

#[test]
fn too_many_tasks_are_refused_in_little_memory() {
    let task = r#"{"name":""}"#;
    let tasks = format!(
        r#"{{"tasks":[{}{task}]}}"#,
        format!("{task},").repeat(MAX_TASKS)
    );
    for (option, text) in [
        ("--tasks", tasks),
        ("--files-from", ".\n".repeat(MAX_TASKS + 1)),
    ] {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, text).unwrap();
        let output = Command::new("sh")
            .args(["-c", r#"ulimit -v 262144 && exec "$0" plan "$@""#])
            .args([env!("CARGO_BIN_EXE_pdadm"), option])
            .arg(file.path())
            .output()
            .unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(said.contains("split the job"), "{option}: {said}");
        assert_eq!(output.status.code(), Some(1));
    }
}
