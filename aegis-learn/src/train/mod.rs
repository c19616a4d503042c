//! Learns a model from a recording: DQN with a target network, quantised after each epoch.

mod checkpoint;
mod dqn;
mod fit;
mod quantise;
mod replay;
mod verdict;

use std::array::from_fn;
use std::ops::Range;

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use crate::features::Features;
use crate::network::best;
use crate::{Model, Origin, Recording, Transition};
use dqn::Dqn;
use replay::Replay;
pub use verdict::Verdict;

/// Fewer say too little about any host.
pub const MIN_TRANSITIONS: usize = 1000;
/// How long the built-in models have learned for.
pub const DEFAULT_EPOCHS: u32 = 60;
/// Their seed.
pub const DEFAULT_SEED: u64 = 1;
const STEPS_IN_EPOCH: usize = 500;
/// One transition in so many is never trained on.
const HELD_OUT_ONE_IN: usize = 10;
/// The most states that the quantiser fits, and that it is judged on.
const SAMPLE_STATES: usize = 4096;

/// A recording that is too short to learn from.
#[derive(Debug, thiserror::Error)]
#[error(
    "it has {0} transitions, and training needs {MIN_TRANSITIONS}; record during a flood, or for longer"
)]
pub struct TooShort(usize);

/// How an epoch went.
#[derive(Clone, Debug)]
pub struct Epoch {
    /// The mean loss of its steps.
    pub loss: f32,
    /// What the float network expects of its own picks in the held-out states.
    pub value: f32,
    /// The model so far.
    pub model: Model,
}

/// A training run. Each item is one more epoch, without end.
pub struct Training<'a> {
    recording: &'a Recording,
    origin: Origin,
    training_set: Vec<Transition>,
    /// How many of them have entered the memory.
    replayed: usize,
    fitted: Vec<Features>,
    held_out: Vec<Features>,
    replay: Replay,
    dqn: Dqn,
    rng: ChaCha8Rng,
}

fn sample_states(transitions: &[Transition]) -> Vec<Features> {
    let stride = transitions.len().div_ceil(SAMPLE_STATES);
    transitions
        .iter()
        .step_by(stride)
        .map(|it| it.before)
        .collect()
}

fn medians(states: &[Features]) -> Features {
    from_fn(|feature| {
        let mut values: Vec<u8> = states.iter().map(|state| state[feature]).collect();
        *values.select_nth_unstable(states.len() / 2).1
    })
}

impl<'a> Training<'a> {
    /// On one kind of CPU, the same recording and seed give the same epochs.
    pub fn new(recording: &'a Recording, seed: u64) -> Result<Self, TooShort> {
        let all = &recording.transitions;
        if all.len() < MIN_TRANSITIONS {
            return Err(TooShort(all.len()));
        }
        let held_out: Vec<_> = all.iter().step_by(HELD_OUT_ONE_IN).copied().collect();
        let training_set: Vec<_> = all
            .chunks(HELD_OUT_ONE_IN)
            .flat_map(|chunk| &chunk[1..])
            .copied()
            .collect();
        let fitted = sample_states(&training_set);
        Ok(Self {
            origin: Origin {
                release: env!("CARGO_PKG_VERSION").into(),
                seed,
                transitions: all.len() as u64,
                typical: medians(&fitted),
                ..Origin::default()
            },
            recording,
            training_set,
            replayed: 0,
            fitted,
            held_out: sample_states(&held_out),
            replay: Replay::default(),
            dqn: Dqn::new(seed, recording.setting.decision()),
            rng: ChaCha8Rng::seed_from_u64(seed),
        })
    }

    /// Learns from these features alone, for an ablation. The model gives the others no weight.
    pub fn seeing_only(mut self, features: Range<usize>) -> Self {
        self.dqn.seen = features;
        self
    }

    /// A recording that does not fit in the memory passes through it, again and again.
    fn refill_memory(&mut self) {
        let count = match self.training_set.len() <= replay::CAPACITY {
            true => self.training_set.len() - self.replayed,
            false => replay::CAPACITY / 2,
        };
        for at in self.replayed..self.replayed + count {
            self.replay
                .push(self.training_set[at % self.training_set.len()]);
        }
        self.replayed += count;
    }
}

impl Iterator for Training<'_> {
    type Item = Epoch;

    fn next(&mut self) -> Option<Epoch> {
        self.refill_memory();
        let losses = (0..STEPS_IN_EPOCH).map(|_| {
            self.dqn
                .step(&self.replay.sample(self.dqn.actions, &mut self.rng))
        });
        let loss = losses.sum::<f32>() / STEPS_IN_EPOCH as f32;

        let network = quantise::quantise(
            &self.dqn.hidden_layer(),
            &self.dqn.output_weights(),
            &self.fitted,
            &self.dqn.values(&self.fitted),
        );
        let values = self.dqn.values(&self.held_out);
        let agrees =
            |(state, values): &(&Features, &[f32; 4])| network.action(state) == best(*values);
        let count = self.held_out.len() as f32;
        self.origin.epochs += 1;
        self.origin.agreement =
            self.held_out.iter().zip(&values).filter(agrees).count() as f32 / count;
        Some(Epoch {
            loss,
            value: values
                .iter()
                .map(|values| values[best(values)])
                .sum::<f32>()
                / count,
            model: Model {
                setting: self.recording.setting.clone(),
                origin: self.origin.clone(),
                network,
            },
        })
    }
}
