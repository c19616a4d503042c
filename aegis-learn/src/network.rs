//! The 11x256x4 network, in integers. `bpf/sched/policy/network.h` computes exactly what this does.

use std::array::from_fn;

use rand::Rng;

use crate::Decision;
use crate::features::{self, Features};
use crate::shape::LANES;
pub use crate::shape::{ACTIONS, HIDDEN};

/// The range of an INT4 weight.
const WEIGHTS: std::ops::RangeInclusive<i8> = -8..=7;
/// With any weights and features, a neuron's sum then fits in 16 bits.
pub(crate) const MAX_HIDDEN_BIAS: i16 = 21_000;

const WEIGHT_COUNT: usize = HIDDEN * (features::COUNT + ACTIONS);
/// Two weights in a byte, and then the biases.
pub(crate) const STORED_BYTES: usize = WEIGHT_COUNT / 2 + HIDDEN * 2 + ACTIONS * 4;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Neuron {
    pub inputs: [i8; features::COUNT],
    pub bias: i16,
    pub outputs: [i8; ACTIONS],
}

impl Neuron {
    pub fn activation(&self, features: &Features) -> i32 {
        let terms = self.inputs.iter().zip(features);
        let sum: i32 = terms
            .map(|(&weight, &value)| i32::from(weight) * i32::from(value))
            .sum();
        (sum + i32::from(self.bias)).max(0)
    }
}

/// Weights and biases, all within their ranges.
#[derive(Clone, Debug, PartialEq)]
pub struct Network {
    pub(crate) neurons: Box<[Neuron; HIDDEN]>,
    pub(crate) output_biases: [i32; ACTIONS],
}

/// The first of the highest.
pub(crate) fn best<T: PartialOrd>(scores: &[T]) -> usize {
    (0..scores.len()).fold(
        0,
        |best, at| if scores[at] > scores[best] { at } else { best },
    )
}

/// Signed lanes in one word. A negative one borrows from the next, as it does when words are added.
fn pack(lanes: impl Iterator<Item = i64>, bits: u32) -> u64 {
    let shifted = lanes
        .zip(0..)
        .map(|(lane, at)| (lane as u64) << (at * bits));
    shifted.fold(0, u64::wrapping_add)
}

impl Network {
    /// One that has learned nothing, with weights from all over their ranges.
    pub fn random(rng: &mut impl Rng) -> Self {
        let neuron = |_| Neuron {
            inputs: from_fn(|_| rng.gen_range(WEIGHTS)),
            bias: rng.gen_range(-MAX_HIDDEN_BIAS..=MAX_HIDDEN_BIAS) >> rng.gen_range(0..8),
            outputs: from_fn(|_| rng.gen_range(WEIGHTS)),
        };
        Self {
            neurons: Box::new(from_fn(neuron)),
            output_biases: from_fn(|_| rng.gen_range(-1000..1000)),
        }
    }

    /// What each action is worth, to some scale and offset.
    pub fn scores(&self, features: &Features) -> [i64; ACTIONS] {
        let mut scores = self.output_biases.map(i64::from);
        for neuron in self.neurons.iter() {
            let activation = i64::from(neuron.activation(features));
            for (score, weight) in scores.iter_mut().zip(neuron.outputs) {
                *score += activation * i64::from(weight);
            }
        }
        scores
    }

    /// 0 is a pass, or the primary queue. 3 is the slowest queue.
    pub fn action(&self, features: &Features) -> usize {
        best(&self.scores(features))
    }

    /// As `struct network` in `bpf/sched/policy/network.h`.
    pub fn for_kernel(&self, decision: Decision) -> Vec<u8> {
        let mut words = Vec::new();
        for group in self.neurons.chunks(LANES) {
            let across = |of: &dyn Fn(&Neuron) -> i64| pack(group.iter().map(of), 16);
            words.extend((0..features::COUNT).map(|at| across(&|it| it.inputs[at].into())));
            words.push(across(&|it| i64::from(it.bias) + 0x8000));
            let pairs = group.iter().flat_map(|it| it.outputs.chunks(2));
            words.extend(pairs.map(|pair| pack(pair.iter().map(|&weight| weight.into()), 32)));
        }
        words.extend(self.output_biases.map(|bias| i64::from(bias) as u64));
        words.push((decision == Decision::Pass).into());
        words.into_iter().flat_map(u64::to_ne_bytes).collect()
    }

    pub(crate) fn store(&self) -> Vec<u8> {
        let weights = self
            .neurons
            .iter()
            .flat_map(|it| it.inputs.iter().chain(&it.outputs));
        let nibbles: Vec<u8> = weights.map(|&weight| weight as u8 & 0xf).collect();
        let weights = nibbles.chunks(2).map(|pair| pair[0] | pair[1] << 4);
        let biases = self.neurons.iter().flat_map(|it| it.bias.to_le_bytes());
        let output_biases = self
            .output_biases
            .iter()
            .flat_map(|bias| bias.to_le_bytes());
        weights.chain(biases).chain(output_biases).collect()
    }

    /// `None` if a bias is out of range.
    pub(crate) fn restore(bytes: &[u8; STORED_BYTES]) -> Option<Self> {
        let (nibbles, biases) = bytes.split_at(WEIGHT_COUNT / 2);
        let (biases, output_biases) = biases.split_at(HIDDEN * 2);
        let weight = |at: usize| ((nibbles[at / 2] >> (at % 2 * 4) << 4) as i8) >> 4;
        let neuron = |index: usize| {
            let first = index * (features::COUNT + ACTIONS);
            Neuron {
                inputs: from_fn(|at| weight(first + at)),
                outputs: from_fn(|at| weight(first + features::COUNT + at)),
                bias: i16::from_le_bytes(biases.as_chunks().0[index]),
            }
        };
        let network = Self {
            neurons: Box::new(from_fn(neuron)),
            output_biases: from_fn(|at| i32::from_le_bytes(output_biases.as_chunks().0[at])),
        };
        let is_in_range = |it: &Neuron| (-MAX_HIDDEN_BIAS..=MAX_HIDDEN_BIAS).contains(&it.bias);
        network.neurons.iter().all(is_in_range).then_some(network)
    }

    /// One that takes the same action for every task, to compare a model with.
    pub fn constant(action: usize) -> Self {
        Self {
            neurons: Box::new([Neuron::default(); HIDDEN]),
            output_biases: from_fn(|at| (at == action).into()),
        }
    }

    /// Every weight and bias at one end of its range, where the kernel's lanes are nearest to overflow.
    #[doc(hidden)]
    pub fn extremes() -> impl Iterator<Item = Self> {
        let ends = |bit: u32, case: u32| {
            if case >> bit & 1 == 0 {
                *WEIGHTS.start()
            } else {
                *WEIGHTS.end()
            }
        };
        (0..8).map(move |case| Self {
            neurons: Box::new(
                [Neuron {
                    inputs: [ends(0, case); features::COUNT],
                    bias: i16::from(ends(1, case).signum()) * MAX_HIDDEN_BIAS,
                    outputs: [ends(2, case); ACTIONS],
                }; HIDDEN],
            ),
            output_biases: [i32::MIN, i32::MAX, 0, -1],
        })
    }
}
