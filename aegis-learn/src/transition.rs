//! One decision, and what came of it.

use crate::decision::Decision;
use crate::features::{self, Features};

/// From one decision on a pass to the next. Each is on a logarithmic scale.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Times {
    /// All of it.
    pub elapsed: u8,
    /// For which the task has waited for a CPU.
    pub delay: u8,
    /// That the consumer needs for what the task has written.
    pub work: u8,
    /// For which the host has been at the red mark.
    pub red: u8,
    /// For which the consumer has had nothing to do.
    pub dry: u8,
}

/// What came of a decision.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    /// Of the pick of a queue.
    Turn {
        /// Whether the guard had to end the task's next turn.
        was_held: bool,
    },
    /// Of a pass, or of a wait.
    Pass(Times),
}

/// `struct transition` or `struct pass_transition`, in `bpf/sched/policy/features.h`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Transition {
    /// What the task was like at the decision.
    pub before: Features,
    /// And at the next.
    pub after: Features,
    /// What was decided.
    pub action: u8,
    /// What came of it.
    pub outcome: Outcome,
}

impl Transition {
    /// Its length says which decision it is of. `None` if a value is out of range.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (&before, rest) = bytes.split_first_chunk()?;
        let (&after, rest) = rest.split_first_chunk()?;
        let (decision, action, outcome) = match *rest {
            [action, held @ (0 | 1)] => (
                Decision::Queue,
                action,
                Outcome::Turn {
                    was_held: held == 1,
                },
            ),
            [action, elapsed, delay, work, red, dry] => {
                let times = Times {
                    elapsed,
                    delay,
                    work,
                    red,
                    dry,
                };
                (Decision::Pass, action, Outcome::Pass(times))
            }
            _ => return None,
        };
        let is_scaled = bytes.iter().all(|&value| value <= features::MAX);
        (is_scaled && usize::from(action) < decision.actions()).then_some(Self {
            before,
            after,
            action,
            outcome,
        })
    }

    /// As a recording has it.
    pub fn to_bytes(&self) -> Vec<u8> {
        let outcome: &[u8] = match self.outcome {
            Outcome::Turn { was_held } => &[was_held.into()],
            Outcome::Pass(it) => &[it.elapsed, it.delay, it.work, it.red, it.dry],
        };
        [&self.before[..], &self.after, &[self.action], outcome].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn what_is_read_is_written_back_the_same(
            features in prop::array::uniform22(0..=129u8), action in 0..5u8, outcome in prop::collection::vec(0..3u8, 0..7),
        ) {
            let bytes = [&features[..], &[action], &outcome].concat();
            let is_whole = match outcome[..] {
                [held] => action < 4 && held < 2,
                _ => action < 2 && outcome.len() == 5,
            };
            let is_valid = is_whole && features.iter().all(|&value| value <= 128);
            prop_assert_eq!(Transition::from_bytes(&bytes).map(|it| it.to_bytes()), is_valid.then_some(bytes));
        }
    }
}
