// SPDX-License-Identifier: GPL-2.0

//! Rows of text in aligned columns.

use console::{measure_text_width, pad_str, Alignment};

/// A heading that starts with `>` aligns its column to the right.
pub fn lines<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Vec<String> {
    let titles = headings.map(|heading| heading.trim_start_matches('>').to_owned());
    let rows: Vec<_> = [titles].into_iter().chain(rows).collect();
    let width = |column: usize| {
        rows.iter()
            .map(|row| measure_text_width(&row[column]))
            .max()
    };
    let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
    let line = |row: &[String; N]| {
        let cell = |column: usize| {
            let right = headings[column].starts_with('>');
            let side = if right {
                Alignment::Right
            } else {
                Alignment::Left
            };
            pad_str(&row[column], widths[column], side, None)
        };
        (0..N)
            .map(cell)
            .collect::<Vec<_>>()
            .join("  ")
            .trim_end()
            .to_owned()
    };
    rows.iter().map(line).collect()
}

/// The same lines, each with its line end.
pub fn text<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    lines(headings, rows).join("\n") + "\n"
}
