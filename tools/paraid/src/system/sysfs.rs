// SPDX-License-Identifier: GPL-2.0

//! Reads the kernel's attribute files, which can vanish at any time.

use std::{fs, path::Path};

/// Empty if the attribute is absent.
pub fn text(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap_or_default().trim().into()
}

/// Zero if the attribute is absent.
pub fn number(path: impl AsRef<Path>) -> u64 {
    text(path).parse().unwrap_or(0)
}

/// The names in a folder, sorted.
pub fn names(folder: impl AsRef<Path>) -> Vec<String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut names: Vec<_> = entries
        .filter_map(|entry| entry.file_name().into_string().ok())
        .collect();
    names.sort();
    names
}
