//! Trains the built-in model that decides on passes.

use aegis_learn::train::{DEFAULT_EPOCHS, Training};
use aegis_learn::{Decision, Model, Network, Origin, Recording, Setting};
use anyhow::{Context, Result};
use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_chacha::ChaCha8Rng;

use crate::host::usual_setup;
use crate::{Mix, Policy, mean_p99_ms, simulate_all};

/// Each explores with the last one's model, on mixes of its own, and learns from all that there has been.
const ROUNDS: u64 = 3;
const MIXES_IN_ROUND: u64 = 100;
/// No mix has more, or the fastest hosts would be all that is learned.
const TRANSITIONS_OF_MIX: usize = 600;

/// A model with these weights, that nobody has trained.
pub fn untrained(network: Network, decision: Decision) -> Model {
    let waits_ns = usual_setup().wait_ns[1..4].to_vec();
    Model {
        setting: Setting::new("sysdig", decision, waits_ns),
        origin: Origin::default(),
        network,
    }
}

/// On one kind of CPU, the same seed gives the same model. It starts from one that never passes.
pub fn run(seed: u64) -> Result<Model> {
    let mut model = untrained(Network::constant(1), Decision::Pass);
    let mut recording = Recording {
        setting: model.setting.clone(),
        transitions: Vec::new(),
    };
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    for round in 0..ROUNDS {
        let seeds = round * MIXES_IN_ROUND..(round + 1) * MIXES_IN_ROUND;
        let mixes = seeds.map(Mix::for_training).collect::<Result<Vec<_>>>()?;
        let mut figures = simulate_all(&mixes, &Policy::Exploring(model), seed)?;
        for it in &mut figures {
            recording.transitions.extend(
                &*it.transitions
                    .partial_shuffle(&mut rng, TRANSITIONS_OF_MIX)
                    .0,
            );
        }
        let epoch = Training::new(&recording, seed)?
            .nth(DEFAULT_EPOCHS as usize - 1)
            .context("training has ended")?;
        model = epoch.model;
        println!(
            "Round {}: a p99 of {:.2} ms while exploring; {} transitions, a loss of {:.4}, and INT4 agrees in {:.1}%",
            round + 1,
            mean_p99_ms(&figures),
            recording.transitions.len(),
            epoch.loss,
            100.0 * model.origin.agreement
        );
    }
    Ok(model)
}
