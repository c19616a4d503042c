//! One decision and what came of it, and the reward for that.

use crate::features::{self, Features};
use crate::network::ACTIONS;

/// Idleness counts for this much, against a turn that lost its events. Completeness comes first.
const UTILISATION_WEIGHT: f32 = 0.1;

/// While the rings are low, an idle CPU serves any queue at once. Of such equals, the faster is better.
const COST_OF_SLOWER_QUEUE: f32 = 0.02;

/// `struct transition` in `bpf/learned.h`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Transition {
    /// What the task was like when its queue was picked.
    pub before: Features,
    /// What it was like at the end of its next turn.
    pub after: Features,
    /// The pick.
    pub action: u8,
    /// Whether the guard had to end that turn.
    pub was_held: bool,
}

impl Transition {
    /// Its size, in the kernel's ring and in a recording.
    pub const BYTES: usize = 2 * features::COUNT + 2;

    /// `None` if a value is out of range.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (&before, rest) = bytes.split_first_chunk()?;
        let (&after, &[action, was_held @ (0 | 1)]) = rest.split_first_chunk()? else {
            return None;
        };
        let transition = Self {
            before,
            after,
            action,
            was_held: was_held == 1,
        };
        let is_scaled = before
            .iter()
            .chain(&after)
            .all(|&value| value <= features::MAX);
        (is_scaled && usize::from(action) < ACTIONS).then_some(transition)
    }

    /// As a recording has it.
    pub fn to_bytes(&self) -> Vec<u8> {
        [
            &self.before[..],
            &self.after,
            &[self.action, self.was_held.into()],
        ]
        .concat()
    }

    /// The paper's two rewards, each mended.
    ///
    /// What the guard had to stop counts as dropped, so that training loses no event. And the
    /// paper's C / (C + C' + 1) pays more on an idler host, so this pays for the idleness C' that
    /// followed the pick alone.
    pub fn reward(&self) -> f32 {
        let idle_turns = f32::from(self.after[features::IDLENESS]) / 8.0;
        let utilisation =
            UTILISATION_WEIGHT / (1.0 + idle_turns) - COST_OF_SLOWER_QUEUE * f32::from(self.action);
        utilisation - f32::from(self.was_held)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn reward(idleness: u8, was_held: bool) -> f32 {
        let features = [idleness; features::COUNT];
        Transition {
            before: features,
            after: features,
            action: 0,
            was_held,
        }
        .reward()
    }

    proptest! {
        #[test]
        fn an_idler_host_pays_less_and_any_idleness_beats_a_hold(idleness in 0..features::MAX) {
            prop_assert!(reward(idleness + 1, false) < reward(idleness, false));
            prop_assert!(reward(idleness + 1, false) > reward(0, true));
        }

        #[test]
        fn what_is_read_is_written_back_the_same(features in prop::array::uniform22(0..=130u8), action in 0..5u8, held in 0..3u8) {
            let bytes = [&features[..], &[action, held]].concat();
            let is_valid = features.iter().all(|&value| value <= 128) && action < 4 && held < 2;
            prop_assert_eq!(Transition::from_bytes(&bytes).map(|it| it.to_bytes()), is_valid.then_some(bytes));
        }
    }
}
