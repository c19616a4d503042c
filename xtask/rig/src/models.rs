//! Models that nobody has trained, and putting one in the daemon's way.

use std::fs;
use std::path::Path;

use aegis_learn::{Decision, Model, Network, Origin, Setting};
use anyhow::Result;
use rand::SeedableRng;

/// Where the daemon finds a model for `sinsp-example`.
pub const STORED_MODEL: &str = "/var/lib/aegis/models/sysdig.model";

/// A model that decides on passes, with random weights.
pub fn untrained(seed: u64) -> Model {
    model_of(
        Decision::Pass,
        Network::random(&mut rand_chacha::ChaCha8Rng::seed_from_u64(seed)),
    )
}

/// A model that puts every task in one queue.
pub fn constant(action: usize) -> Model {
    model_of(Decision::Queue, Network::constant(action))
}

/// A model that gives every task a pass, or none.
pub fn passing(all: bool) -> Model {
    model_of(Decision::Pass, Network::constant((!all).into()))
}

/// Runs `work` with a model in place of the built-in one.
pub fn with_model<T>(model: &Model, work: impl FnOnce() -> Result<T>) -> Result<T> {
    aegis_daemon::storage::write_atomically(Path::new(STORED_MODEL), &model.to_bytes())?;
    let outcome = work();
    fs::remove_file(STORED_MODEL)?;
    outcome
}

fn model_of(decision: Decision, network: Network) -> Model {
    Model {
        setting: Setting::new("sysdig", decision, Vec::new()),
        origin: Origin::default(),
        network,
    }
}
