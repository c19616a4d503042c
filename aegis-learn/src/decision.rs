//! What a model decides.

use std::ops::Range;

use crate::features::{self, COUNT};
use crate::network::ACTIONS;

/// Each has its own features, reward, and version of the files.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Decision {
    /// Which queue a task goes to, as in the paper.
    Queue,
    /// Whether a task that is over its share passes or waits.
    Pass,
}

impl Decision {
    /// Both.
    pub const ALL: [Self; 2] = [Self::Queue, Self::Pass];

    /// The names of its features, in order.
    pub fn features(self) -> [&'static str; COUNT] {
        match self {
            Self::Queue => features::FOR_QUEUE,
            Self::Pass => features::FOR_PASS,
        }
    }

    /// The features that it learns from. The first four follow a machine's speed and a server's age, and mislead a model of passes.
    pub(crate) fn seen(self) -> Range<usize> {
        match self {
            Self::Queue => 0..COUNT,
            Self::Pass => features::USUAL_BURST..COUNT,
        }
    }

    /// How many actions it has. The network's further outputs repeat the last.
    pub fn actions(self) -> usize {
        match self {
            Self::Queue => ACTIONS,
            Self::Pass => 2,
        }
    }

    /// The size of a transition, in the kernel's ring and in a recording.
    pub fn transition_bytes(self) -> usize {
        match self {
            Self::Queue => 2 * COUNT + 2,
            Self::Pass => 2 * COUNT + 6,
        }
    }

    pub(crate) fn version(self) -> u32 {
        match self {
            Self::Queue => 1,
            Self::Pass => 2,
        }
    }
}
