//! The programs that run inside the test guest.

use std::path::PathBuf;

use aegis_rig::standin::Standin;
use aegis_rig::standin_eaudit::StandinEaudit;
use aegis_rig::{Flood, bench, demo, lessons, paper, policies};
use anyhow::Result;
use clap::Parser;

/// The programs that run inside the test guest.
#[derive(Parser)]
enum Program {
    /// Walk a directory tree from many tasks
    Flood(Flood),
    /// Be a collector
    Standin(Standin),
    /// Be a collector with eAudit's maps
    Eaudit(StandinEaudit),
    /// Compute for ever, and make no system call
    Compute {
        #[arg(long, default_value_t = 1)]
        threads: u32,
    },
    /// Replay the case study, and draw it in a directory
    Demo { out: PathBuf },
    /// Measure a sustained flood, and write the figures in a directory
    Bench { out: PathBuf },
    /// Compare the policies, and write the figures in a directory
    Policies { out: PathBuf },
    /// Compare the shipped model with constant ones under `paper`, and write the figures in a directory
    Paper { out: PathBuf },
    /// Record what a shipped model is trained on, in a directory
    Lessons { collector: String, out: PathBuf },
}

fn main() -> Result<()> {
    aegis_rig::in_guest()?;
    match Program::parse() {
        Program::Flood(flood) => flood.run(),
        Program::Standin(standin) => standin.run(),
        Program::Eaudit(eaudit) => eaudit.run(),
        Program::Compute { threads } => aegis_rig::compute(threads),
        Program::Demo { out } => demo::show(&out).map(drop),
        Program::Bench { out } => bench::run(&out),
        Program::Policies { out } => policies::run(&out),
        Program::Paper { out } => paper::run(&out),
        Program::Lessons { collector, out } => lessons::record(&collector, &out),
    }
}
