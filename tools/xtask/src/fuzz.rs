// SPDX-License-Identifier: GPL-2.0

//! Runs the targets of tools/fuzz, which need cargo-fuzz.

use crate::{host, Result};

const FOLDER: &str = "tools/fuzz";
const SECONDS_EACH: u32 = 600;

pub fn run(names: &[String]) -> Result<()> {
    let files = host::sources(format!("{FOLDER}/targets"), "rs")?;
    let all = files.iter().filter_map(|path| path.file_stem()?.to_str());
    let names: Vec<&str> = if names.is_empty() {
        all.collect()
    } else {
        names.iter().map(String::as_str).collect()
    };
    for name in names {
        let corpus = host::target_folder(&format!("fuzz/corpus/{name}"))?;
        // The parsers have no unsafe code, so a sanitizer would only cost time.
        let mut fuzz = host::cargo(&["fuzz", "run", "--sanitizer", "none"]);
        fuzz.args(["--fuzz-dir", FOLDER, "--target-dir", "target/fuzz", name]);
        fuzz.arg(corpus).arg("--");
        fuzz.arg(format!("-max_total_time={SECONDS_EACH}"));
        fuzz.arg(format!("-dict={FOLDER}/words.dict"));
        let advice = "it needs 'cargo install cargo-fuzz'";
        host::run(name, &mut fuzz)
            .map_err(|error| format!("{error}; if it never ran, {advice}"))?;
    }
    Ok(())
}
