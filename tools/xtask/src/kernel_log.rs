// SPDX-License-Identifier: GPL-2.0

//! Finds signs of trouble in a guest's kernel log.

/// Logged by qemu/guest.sh just before it loads the module.
const BOOTED: &str = "paraid-guest: booted";
const PANIC: &str = "Kernel panic";
const SYMPTOMS: [&str; 8] = [
    // lockdep begins some reports with this, and stops checking after any.
    "turning off the locking correctness validator",
    "WARNING",
    "BUG",
    "Oops",
    "blocked for more than",
    "detected stall",
    "rust_kernel: panicked",
    PANIC,
];
const REPORT_LINES: usize = 60;

pub fn booted(log: &str) -> bool {
    log.contains(BOOTED)
}

pub fn panicked(log: &str) -> bool {
    log.contains(PANIC)
}

/// Quotes the log from its first symptom on, if it has one.
pub fn trouble(log: &str) -> Option<String> {
    let Some((_, after_boot)) = log.split_once(BOOTED) else {
        return Some(format!("the guest did not boot:\n{}", tail(log)));
    };
    let report: Vec<&str> = after_boot
        .lines()
        .skip_while(|line| !SYMPTOMS.iter().any(|symptom| line.contains(symptom)))
        .take(REPORT_LINES)
        .collect();
    (!report.is_empty()).then(|| format!("trouble in the kernel log:\n{}", report.join("\n")))
}

/// The last screenful of a log.
pub fn tail(log: &str) -> String {
    let lines: Vec<&str> = log.lines().collect();
    lines[lines.len().saturating_sub(REPORT_LINES)..].join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn symptoms_count_only_after_boot() {
        for line in [
            "WARNING: CPU: 0 PID: 7 at block/bio.c:1",
            "kernel BUG at rust/helpers/bug.c:7!",
            "INFO: task fio:90 blocked for more than 120 seconds.",
        ] {
            assert_eq!(trouble(&format!("{line}\n{BOOTED}\nmd0: running\n")), None);
            let report = trouble(&format!("{BOOTED}\nmd0: running\n{line}\n")).unwrap();
            assert!(report.ends_with(line));
        }
    }

    #[test]
    fn a_guest_that_never_booted_is_trouble() {
        assert!(trouble("").unwrap().contains("did not boot"));
    }
}
