//! `aegis doctor`.

use std::fmt;
use std::path::Path;

use aegis_daemon::doctor::{self, Report};
use anyhow::Result;

struct Text<'a>(&'a Report);

impl fmt::Display for Text<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let report = self.0;
        let only_observes = report.warnings.iter().any(|one| one.check == "observe");
        match report.ready {
            true if only_observes => writeln!(out, "This host can run Aegis, to observe.")?,
            true => writeln!(
                out,
                "This host can run Aegis: Linux {} accepts the scheduler.",
                report.kernel
            )?,
            false => writeln!(out, "This host cannot run Aegis.")?,
        }
        for (label, findings) in [
            ("obstacle", &report.obstacles),
            ("warning", &report.warnings),
        ] {
            for finding in findings {
                writeln!(out, "{label}: {finding}")?;
            }
        }
        Ok(())
    }
}

/// Returns whether the host can run Aegis.
pub fn show(config: Option<&Path>, json: bool) -> Result<bool> {
    let report = doctor::examine(config);
    crate::output::print(json, &report, Text(&report))?;
    Ok(report.ready)
}
