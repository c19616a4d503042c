//! The float network and its target, with the paper's constants.

use std::array::from_fn;
use std::ops::Range;

use dfdx::nn::modules;
use dfdx::optim::{Adam, AdamConfig};
use dfdx::prelude::*;

use crate::features::{self, COUNT, Features};
use crate::network::best;
use crate::{ACTIONS, Decision, HIDDEN, Transition};

pub const BATCH: usize = 128;
const SOFT_UPDATE: f64 = 0.005;
const LEARNING_RATE: f64 = 1e-4;
/// The float network takes each feature as its distance from this, in units of this.
pub const MIDDLE: f32 = features::MAX as f32 / 2.0;

type Shape = (Linear<COUNT, HIDDEN>, ReLU, Linear<HIDDEN, ACTIONS>);
type Layers = (
    modules::Linear<COUNT, HIDDEN, f32, Cpu>,
    ReLU,
    modules::Linear<HIDDEN, ACTIONS, f32, Cpu>,
);

pub struct Dqn {
    /// The features that it is shown. The others are always 0, and have no weight.
    pub seen: Range<usize>,
    /// How many of the outputs are in use.
    pub actions: usize,
    device: Cpu,
    online: Layers,
    target: Layers,
    optimiser: Adam<Layers, f32, Cpu>,
}

impl Dqn {
    pub fn new(seed: u64, decision: Decision) -> Self {
        let device = Cpu::seed_from_u64(seed);
        let mut online = device.build_module::<Shape, f32>();
        // Random output weights would have to cancel each other, more finely than INT4 can.
        online.2.weight.fill_with_zeros();
        online.2.bias.fill_with_zeros();
        let optimiser = Adam::new(
            &online,
            AdamConfig {
                lr: LEARNING_RATE,
                ..AdamConfig::default()
            },
        );
        Self {
            seen: decision.seen(),
            actions: decision.actions(),
            device,
            target: online.clone(),
            online,
            optimiser,
        }
    }

    fn only_seen(&self, values: [f32; COUNT]) -> [f32; COUNT] {
        from_fn(|at| {
            if self.seen.contains(&at) {
                values[at]
            } else {
                0.0
            }
        })
    }

    fn repeating_last<T: Copy>(&self, outputs: [T; ACTIONS]) -> [T; ACTIONS] {
        from_fn(|at| outputs[at.min(self.actions - 1)])
    }

    fn centred(&self, state: Features) -> [f32; COUNT] {
        self.only_seen(state.map(|value| f32::from(value) / MIDDLE - 1.0))
    }

    /// One step of gradient descent. Returns the loss before it.
    pub fn step(&mut self, batch: &[Transition; BATCH]) -> f32 {
        let before: Tensor<Rank2<BATCH, COUNT>, f32, Cpu> =
            self.device.tensor(batch.map(|it| self.centred(it.before)));
        let actions: Tensor<Rank1<BATCH>, usize, Cpu> =
            self.device.tensor(batch.map(|it| usize::from(it.action)));
        let next = self.values(&batch.map(|it| it.after));
        let goal =
            |at: usize| next[at][best(&next[at])] * batch[at].discount() + batch[at].reward();
        let goals: Tensor<Rank1<BATCH>, f32, Cpu> =
            self.device.tensor(from_fn::<_, BATCH, _>(goal));

        let values = self
            .online
            .forward(before.traced(self.online.alloc_grads()))
            .select(actions);
        // Not Huber's loss, which would make light of the rare hold.
        let loss = mse_loss(values, goals);
        let loss_value = loss.array();
        let updated = self.optimiser.update(&mut self.online, &loss.backward());
        updated.expect("every weight is in the loss");
        self.target.ema(&self.online, 1.0 - SOFT_UPDATE);
        loss_value
    }

    /// What each action is worth in each state. This and the weights below are the target's, which
    /// is a running mean of the other network, and free of its last steps' noise.
    pub fn values(&self, states: &[Features]) -> Vec<[f32; ACTIONS]> {
        let inputs = states.iter().flat_map(|&it| self.centred(it)).collect();
        let inputs = self
            .device
            .tensor_from_vec(inputs, (states.len(), Const::<COUNT>));
        let values = self.target.forward(inputs).as_vec();
        values
            .as_chunks()
            .0
            .iter()
            .map(|&it| self.repeating_last(it))
            .collect()
    }

    /// Every parameter of both networks.
    pub fn parameters(&self) -> Vec<f32> {
        let of = |(hidden, _, output): &Layers| {
            [
                hidden.weight.as_vec(),
                hidden.bias.as_vec(),
                output.weight.as_vec(),
                output.bias.as_vec(),
            ]
            .concat()
        };
        [of(&self.online), of(&self.target)].concat()
    }

    /// Takes as many as [`Self::parameters`] gives.
    pub fn set_parameters(&mut self, mut parameters: &[f32]) {
        let mut next = |count: usize| parameters.split_off(..count).expect("there are enough");
        for (hidden, _, output) in [&mut self.online, &mut self.target] {
            hidden.weight.copy_from(next(COUNT * HIDDEN));
            hidden.bias.copy_from(next(HIDDEN));
            output.weight.copy_from(next(HIDDEN * ACTIONS));
            output.bias.copy_from(next(ACTIONS));
        }
    }

    /// Each neuron's weights and bias.
    pub fn hidden_layer(&self) -> Vec<([f32; COUNT], f32)> {
        let layer = &self.target.0;
        layer
            .weight
            .array()
            .into_iter()
            .map(|weights| self.only_seen(weights))
            .zip(layer.bias.array())
            .collect()
    }

    pub fn output_weights(&self) -> [[f32; HIDDEN]; ACTIONS] {
        self.repeating_last(self.target.2.weight.array())
    }
}
