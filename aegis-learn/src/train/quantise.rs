//! Turns the float network into INT4 weights that pick the same actions.
//!
//! Three freedoms leave the picks alone. Each neuron can have its own scale, since ReLU passes one
//! through. What all actions have in common can go. And the output weights need not be the nearest
//! to the float ones: they are fitted to make up for each other's rounding, and the hidden layer's.

use std::array::from_fn;

use super::dqn::MIDDLE;
use super::fit::{Basis, mean};
use crate::features::{COUNT, Features};
use crate::network::{MAX_HIDDEN_BIAS, Neuron};
use crate::{ACTIONS, HIDDEN, Network};

const LARGEST_WEIGHT: f32 = 7.0;

fn largest(values: &[f32]) -> f32 {
    values
        .iter()
        .fold(f32::MIN_POSITIVE, |most, value| most.max(value.abs()))
}

fn to_int4(weight: f32) -> f32 {
    weight.round().clamp(-LARGEST_WEIGHT - 1.0, LARGEST_WEIGHT)
}

/// Also returns what one unit of its activation stands for.
fn quantise_neuron(&(weights, bias): &([f32; COUNT], f32)) -> (Neuron, f32) {
    let step = largest(&weights) / LARGEST_WEIGHT;
    let inputs = weights.map(|weight| to_int4(weight / step));
    let bias = MIDDLE * (bias / step - inputs.iter().sum::<f32>());
    let neuron = Neuron {
        inputs: inputs.map(|weight| weight as i8),
        bias: (bias.round() as i16).clamp(-MAX_HIDDEN_BIAS, MAX_HIDDEN_BIAS),
        outputs: [0; ACTIONS],
    };
    (neuron, step / MIDDLE)
}

/// `values` are the float network's, in `states`.
pub fn quantise(
    hidden_layer: &[([f32; COUNT], f32)],
    output_weights: &[[f32; HIDDEN]; ACTIONS],
    states: &[Features],
    values: &[[f32; ACTIONS]],
) -> Network {
    let (mut neurons, units): (Vec<Neuron>, Vec<f32>) =
        hidden_layer.iter().map(quantise_neuron).unzip();
    let response = |neuron: &Neuron| {
        states
            .iter()
            .map(|state| neuron.activation(state) as f32)
            .collect()
    };
    let basis = Basis::new(neurons.iter().map(response).collect());
    let common = |neuron: usize| mean(&output_weights.map(|weights| weights[neuron]));
    let ideal: [[f32; HIDDEN]; ACTIONS] =
        output_weights.map(|weights| from_fn(|at| (weights[at] - common(at)) * units[at]));
    let step = largest(ideal.as_flattened()) / LARGEST_WEIGHT;

    let output_biases = from_fn(|action| {
        let start = ideal[action].map(|weight| weight / step);
        let goals = values
            .iter()
            .map(|values| (values[action] - mean(values)) / step);
        let (weights, bias) = basis.fit(&start, goals.collect(), to_int4);
        for (neuron, weight) in neurons.iter_mut().zip(weights) {
            neuron.outputs[action] = weight as i8;
        }
        bias.round() as i32
    });
    Network {
        neurons: Box::new(from_fn(|at| neurons[at])),
        output_biases,
    }
}
