//! `aegis train`: learns from the running host, or does one half of that.

mod live;
mod record;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use aegis_daemon::storage::write_atomically;
use aegis_feed::text::is_feed_name;
use aegis_learn::Recording;
use aegis_learn::train::{DEFAULT_EPOCHS, DEFAULT_SEED, MIN_TRANSITIONS, Training};
use anyhow::{Context, Result, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::output;
use record::Recorder;

/// The flags of `aegis train`.
#[derive(clap::Args)]
pub struct Flags {
    /// Only record: explore under the guard, and write the transitions to a new file, until Ctrl-C
    #[arg(long, value_name = "FILE", conflicts_with = "from")]
    record: Option<PathBuf>,
    /// The collector that the model is to serve [default: the one whose model is in use]
    #[arg(long, value_name = "NAME", conflicts_with = "from")]
    collector: Option<String>,
    /// Only learn, from a recording. This needs no daemon and no privilege
    #[arg(long, value_name = "FILE", requires = "output")]
    from: Option<PathBuf>,
    /// Where --from writes the model, after each epoch
    #[arg(
        long,
        value_name = "FILE",
        requires = "from",
        conflicts_with = "record"
    )]
    output: Option<PathBuf>,
    /// How many transitions to record before learning
    #[arg(long, default_value_t = 50_000, conflicts_with_all = ["record", "from"],
          value_parser = clap::value_parser!(u64).range(MIN_TRANSITIONS as u64..=Recording::MAX_TRANSITIONS))]
    transitions: u64,
    /// For how many epochs to learn
    #[arg(long, default_value_t = DEFAULT_EPOCHS, value_parser = clap::value_parser!(u32).range(1..), conflicts_with = "record")]
    epochs: u32,
    /// The same seed and recording give the same model
    #[arg(long, default_value_t = DEFAULT_SEED, conflicts_with = "record")]
    seed: u64,
}

/// Whether a signal has come.
#[derive(Default)]
struct Interrupt(Arc<AtomicBool>);

impl Interrupt {
    fn has_come(&self) -> bool {
        self.0.load(Relaxed)
    }
}

/// Learns until there have been `epochs`, or a signal comes. Writes the files after each epoch.
fn learn(
    training: &mut Training<'_>,
    epochs: u32,
    to: &Path,
    checkpoint: Option<&Path>,
    interrupt: &Interrupt,
) -> Result<()> {
    output::print(false, &(), "epoch     loss    value  INT4 agrees\n")?;
    while training.epochs() < epochs && !interrupt.has_come() {
        let epoch = training.next().context("training has ended")?;
        write_atomically(to, &epoch.model.to_bytes())?;
        if let Some(path) = checkpoint {
            write_atomically(path, &training.checkpoint())?;
        }
        let (origin, loss, value) = (&epoch.model.origin, epoch.loss, epoch.value);
        let percent = 100.0 * origin.agreement;
        output::print(
            false,
            &(),
            format!(
                "{:5} {loss:8.5} {value:8.4} {percent:11.1}%\n",
                origin.epochs
            ),
        )?;
    }
    Ok(())
}

fn learn_from(from: &Path, to: &Path, flags: &Flags, interrupt: &Interrupt) -> Result<()> {
    let recording = Recording::read(from)?;
    ensure!(
        to.canonicalize().ok() != Some(from.canonicalize()?),
        "the model would replace the recording; give --output another file"
    );
    let mut training =
        Training::new(&recording, flags.seed).with_context(|| from.display().to_string())?;
    learn(&mut training, flags.epochs, to, None, interrupt)?;
    let epochs = training.epochs();
    ensure!(epochs > 0, "interrupted before the first epoch");
    ensure!(
        epochs == flags.epochs,
        "interrupted; {} has the model of epoch {epochs}",
        to.display()
    );
    Ok(())
}

fn record(path: &Path, flags: &Flags, interrupt: &Interrupt) -> Result<()> {
    let recorder = Recorder::start()?;
    let setting = record::setting(&recorder.daemon, flags.collector.as_deref())?;
    let file = record::create(path, &setting)?;
    eprintln!(
        "Recording for {}, until Ctrl-C. It learns from floods.",
        setting.collector
    );
    let count = recorder.append(file, path, 0, Recording::MAX_TRANSITIONS, interrupt)?;
    eprintln!("{} has {count} transitions.", path.display());
    Ok(())
}

pub fn run(flags: &Flags) -> Result<bool> {
    ensure!(
        flags.collector.as_deref().is_none_or(is_feed_name),
        "--collector must be 1 to 31 letters, digits, `-` or `_`"
    );
    let interrupt = Interrupt::default();
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, interrupt.0.clone())?;
    }
    match (&flags.record, &flags.from, &flags.output) {
        (Some(path), ..) => record(path, flags, &interrupt),
        (_, Some(from), Some(to)) => learn_from(from, to, flags, &interrupt),
        _ => live::train(flags, &interrupt),
    }
    .map(|()| true)
}
