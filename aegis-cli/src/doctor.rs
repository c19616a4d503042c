//! `aegis doctor`.

use std::fmt;
use std::path::Path;

use aegis_daemon::doctor::{self, Report};
use anyhow::Result;

struct Text<'a>(&'a Report);

impl fmt::Display for Text<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let report = self.0;
        let gets = match (report.brake, report.scheduler) {
            (true, true) => "gets the brake and the scheduler",
            (true, false) => "gets the brake, and no scheduler",
            (false, true) => "gets the scheduler, and no brake",
            (false, false) => "can be observed",
        };
        match report.ready {
            true => writeln!(
                out,
                "This host can run Aegis: Linux {} {gets}.",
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
