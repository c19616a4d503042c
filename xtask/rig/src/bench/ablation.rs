//! The models that are shown only one kind of feature.

use std::path::Path;

use aegis_bench::Arm;
use aegis_learn::train::{DEFAULT_EPOCHS, DEFAULT_SEED, Training};
use aegis_learn::{Model, Recording, features};
use anyhow::{Context, Result, bail};

/// Trains an arm's model. This only computes, so it needs no guest.
pub fn train(arm: Arm, recording: &Path, model: &Path) -> Result<()> {
    let seen = match arm {
        Arm::TaskFeatures => features::OF_TASK,
        Arm::ProvenanceFeatures => features::OF_PROVENANCE,
        _ => bail!("the arm {arm} has no model of its own"),
    };
    let recording = Recording::read(recording)?;
    let mut training = Training::new(&recording, DEFAULT_SEED)?.seeing_only(seen);
    let epoch = training
        .nth(DEFAULT_EPOCHS as usize - 1)
        .context("training has ended")?;
    Ok(aegis_daemon::storage::write_atomically(
        model,
        &epoch.model.to_bytes(),
    )?)
}

/// An arm's model, if it has one. It is beside the programs.
pub(super) fn model_of(arm: Arm) -> Result<Option<Model>> {
    let read = |name: String| Ok(Model::read(&std::env::current_exe()?.with_file_name(name))?);
    arm.model().map(read).transpose()
}
