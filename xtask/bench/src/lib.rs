//! The benchmark, but for running it, which `aegis-rig` does.
//!
//! A [`Plan`] is a list of legs. In a leg, one arm runs a few loads beside one collector. Each leg that
//! ends goes in the [`Journal`], and every figure is computed from that.

mod figures;
mod journal;
mod plan;
mod plot;
mod spread;
mod table;
mod targets;
pub mod worst_case;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

pub use journal::{Journal, Outcome, Sample, Setup};
pub use plan::{Arm, Collector, Heat, Leg, Load, Plan};
pub use spread::{Spread, geometric_mean, spread};

/// Writes the JSON, the tables and the plots in a folder. Returns the tables, and the files' paths.
pub fn report(journal: &Journal, folder: &Path) -> Result<(String, Vec<PathBuf>)> {
    let (races, setup) = (figures::races(journal), &journal.setup);
    let targets = targets::all(&races);
    let tables = table::all(journal, &races, &targets)?;
    let json = serde_json::json!({
        "setup": setup, "targets": targets, "races": races, "legs": journal.outcomes,
        "worst_cases": journal.worst_cases,
    });
    let files = [
        ("results.json", serde_json::to_string_pretty(&json)?),
        ("results.md", tables.clone()),
        ("results.svg", plot::draw(&races)?),
    ];
    fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    let write = |(name, text): (&str, String)| {
        let path = folder.join(name);
        fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
        Ok(path)
    };
    Ok((tables, files.into_iter().map(write).collect::<Result<_>>()?))
}

#[cfg(test)]
mod tests;
