//! What the kernel has complained of.

use std::process::Command;

use anyhow::{Result, ensure};

/// The lines of its log that tell of a soft lockup, an RCU stall or a hung task.
pub fn kernel_complaints() -> Result<Vec<String>> {
    let signs = ["soft lockup", "detected stall", "blocked for more than"];
    let log = Command::new("dmesg").output()?;
    ensure!(log.status.success(), "dmesg has failed: {log:?}");
    let log = String::from_utf8_lossy(&log.stdout);
    let is_complaint = |line: &&str| signs.iter().any(|sign| line.contains(sign));
    Ok(log.lines().filter(is_complaint).map(Into::into).collect())
}
