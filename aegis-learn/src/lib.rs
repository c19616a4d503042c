//! The learned policy, outside the kernel: `docs/learning.md`.
//!
//! The scheduler reports each of its decisions as a [`Transition`]. A [`Recording`] of them is what
//! [`train`] learns from, and the result is a [`Model`]: a [`Network`] of INT4 weights, and where it
//! came from.

mod container;
mod decision;
pub mod features;
mod model;
mod network;
mod recording;
mod reward;
mod shape;
pub mod train;
mod transition;

pub use container::{Error, Setting};
pub use decision::Decision;
pub use model::{Model, Origin};
pub use network::{ACTIONS, HIDDEN, Network};
pub use recording::Recording;
pub use reward::score;
pub use transition::{Outcome, Times, Transition};
