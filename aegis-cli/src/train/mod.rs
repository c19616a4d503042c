//! `aegis train`: records a host's transitions, or learns a model from a recording.

mod record;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use aegis_learn::Recording;
use aegis_learn::train::Training;
use anyhow::{Context, Result, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::{model, output};

/// The flags of `aegis train`.
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("step").required(true).args(["record", "from"]))]
pub struct Flags {
    /// Explore under the guard, and write the transitions to a new file, until Ctrl-C
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    /// The collector that the model is to serve [default: the one whose model is in use]
    #[arg(long, value_name = "NAME", conflicts_with = "from")]
    collector: Option<String>,
    /// Learn from a recording. This needs no daemon and no privilege
    #[arg(long, value_name = "FILE", requires = "output")]
    from: Option<PathBuf>,
    /// Where to write the model, after each epoch
    #[arg(long, value_name = "FILE", conflicts_with = "record")]
    output: Option<PathBuf>,
    /// For how many epochs to learn
    #[arg(long, default_value_t = 60, value_parser = clap::value_parser!(u32).range(1..), conflicts_with = "record")]
    epochs: u32,
    /// The same seed and recording give the same model
    #[arg(long, default_value_t = 1, conflicts_with = "record")]
    seed: u64,
}

fn learn(from: &Path, to: &Path, flags: &Flags, is_interrupted: &AtomicBool) -> Result<bool> {
    let recording = Recording::read(from)?;
    ensure!(
        to.canonicalize().ok() != Some(from.canonicalize()?),
        "the model would replace the recording; give --output another file"
    );
    let training =
        Training::new(&recording, flags.seed).with_context(|| from.display().to_string())?;
    output::print(false, &(), "epoch     loss    value  INT4 agrees\n")?;
    for epoch in training.take(flags.epochs as usize) {
        model::write_atomically(to, &epoch.model)?;
        let (origin, loss, value) = (&epoch.model.origin, epoch.loss, epoch.value);
        let line = format!(
            "{:5} {loss:8.5} {value:8.4} {:11.1}%\n",
            origin.epochs,
            100.0 * origin.agreement
        );
        output::print(false, &(), line)?;
        ensure!(
            !is_interrupted.load(Relaxed),
            "interrupted; {} has the model of epoch {}",
            to.display(),
            origin.epochs
        );
    }
    Ok(true)
}

pub fn run(flags: &Flags) -> Result<bool> {
    let is_interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, is_interrupted.clone())?;
    }
    match (&flags.record, &flags.from, &flags.output) {
        (Some(path), ..) => {
            record::record(path, flags.collector.as_deref(), &is_interrupted).map(|()| true)
        }
        (_, Some(from), Some(to)) => learn(from, to, flags, &is_interrupted),
        _ => unreachable!("the flags' rules admit nothing else"),
    }
}
