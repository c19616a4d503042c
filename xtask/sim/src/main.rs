//! The simulator's commands.

use std::path::PathBuf;

use aegis_learn::Model;
use aegis_learn::train::DEFAULT_SEED;
use aegis_sim::{compare, train, tune};
use anyhow::Result;
use clap::Parser;

/// Replays recorded workloads through the scheduler's own code.
#[derive(Parser)]
#[command(bin_name = "cargo xtask sim")]
enum Task {
    /// Compare the policies, on mixes that no model was trained on
    Compare {
        /// The model for `learned`
        #[arg(default_value = "models/passes.model")]
        model: PathBuf,
    },
    /// Search for the rivals' best settings
    Tune,
    /// Train a model that decides on passes
    Train {
        /// Where to write it
        model: PathBuf,
        /// The same seed gives the same model
        #[arg(long, default_value_t = DEFAULT_SEED)]
        seed: u64,
    },
}

fn main() -> Result<()> {
    match Task::parse() {
        Task::Compare { model } => print!("{}", compare::run(&Model::read(&model)?)?),
        Task::Tune => tune::run()?,
        Task::Train { model, seed } => std::fs::write(model, train::run(seed)?.to_bytes())?,
    }
    Ok(())
}
