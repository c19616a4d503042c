//! One decision and what came of it, and the reward for that.

use crate::features::{self, Features};
use crate::network::ACTIONS;

/// Idleness counts for this much, against a turn that lost its events. Completeness comes first.
const UTILISATION_WEIGHT: f32 = 0.1;

/// The greatest risk of a drop counts for this much of one.
const RISK_WEIGHT: f32 = 0.5;

/// Blame starts at 1/32 of the consumer's rate, and is whole from a half, in the feature's steps.
const BLAMELESS_RATE: f32 = 24.0;
const CULPABLE_RATE: f32 = 56.0;

/// While the rings are low, an idle CPU serves any queue at once. Of such equals, the faster is better.
const COST_OF_SLOWER_QUEUE: f32 = 0.02;

/// `struct transition` in `bpf/features.h`.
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

    /// How near the turn came to a drop, from 0 to 1.
    ///
    /// A hold is rare, and no one pick causes it, so holds alone teach next to nothing. The risk
    /// grows through the last half of the room, with the task's rate and with its queue's speed.
    /// In the slowest queue there is none, since no pick could have done more.
    fn risk(&self) -> f32 {
        let after = self.after.map(f32::from);
        let crowding = 1.0 - 2.0 * after[features::AVAILABILITY] / f32::from(features::MAX);
        let blame =
            (after[features::EVENT_RATE] - BLAMELESS_RATE) / (CULPABLE_RATE - BLAMELESS_RATE);
        let speed = 1.0 - f32::from(self.action) / (ACTIONS - 1) as f32;
        crowding.max(0.0) * blame.clamp(0.0, 1.0) * speed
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
        let dropped = if self.was_held {
            1.0
        } else {
            RISK_WEIGHT * self.risk()
        };
        utilisation - dropped
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use features::{AVAILABILITY, EVENT_RATE, IDLENESS, MAX};
    use proptest::prelude::*;

    fn reward(after: Features, action: u8, was_held: bool) -> f32 {
        Transition {
            before: after,
            after,
            action,
            was_held,
        }
        .reward()
    }

    fn with(mut state: Features, feature: usize, value: u8) -> Features {
        state[feature] = value;
        state
    }

    proptest! {
        #[test]
        fn an_idler_host_pays_less_and_any_turn_beats_a_hold(state in prop::array::uniform11(0..MAX), action in 0..4u8) {
            prop_assert!(reward(with(state, IDLENESS, state[IDLENESS] + 1), action, false) < reward(state, action, false));
            prop_assert!(reward(state, action, false) > reward([0; features::COUNT], 0, true));
        }

        #[test]
        fn a_slower_queue_pays_only_for_a_task_that_makes_events_beside_a_crowded_ring(state in prop::array::uniform11(0..=MAX), action in 0..3u8) {
            let pays = |state| reward(state, action + 1, false) > reward(state, action, false);
            prop_assert!(!pays(with(state, EVENT_RATE, 0)) && !pays(with(state, AVAILABILITY, MAX / 2)));
            prop_assert!(pays(with(with(state, EVENT_RATE, MAX / 2), AVAILABILITY, 0)));
        }

        #[test]
        fn what_is_read_is_written_back_the_same(features in prop::array::uniform22(0..=130u8), action in 0..5u8, held in 0..3u8) {
            let bytes = [&features[..], &[action, held]].concat();
            let is_valid = features.iter().all(|&value| value <= 128) && action < 4 && held < 2;
            prop_assert_eq!(Transition::from_bytes(&bytes).map(|it| it.to_bytes()), is_valid.then_some(bytes));
        }
    }
}
