//! What a transition has earned.

use crate::features::{self, STEPS_IN_DOUBLING};
use crate::network::ACTIONS;
use crate::transition::{Outcome, Times, Transition};

const DISCOUNT_FOR_A_TURN: f32 = 0.9;
/// Idleness counts for this much, against a turn that lost its events. Completeness comes first.
const UTILISATION_WEIGHT: f32 = 0.1;
/// The greatest risk of a drop counts for this much of one.
const RISK_WEIGHT: f32 = 0.5;
/// Blame starts at 1/32 of the consumer's rate, and is whole from a half, in the feature's steps.
const BLAMELESS_RATE: f32 = 24.0;
const CULPABLE_RATE: f32 = 56.0;
/// While the rings are low, an idle CPU serves any queue at once. Of such equals, the faster is better.
const COST_OF_SLOWER_QUEUE: f32 = 0.02;

/// `TIME_STEP_NS` in `bpf/sched/policy/features.h`.
const TIME_STEP_S: f32 = 16e-6;
/// What comes this much later counts for 1/e.
const HORIZON_S: f32 = 0.02;
/// What a task writes delays the others, by the time that the consumer needs for it. That counts for this much of its own delay:
/// little while its cgroup's credit is unused, and much once other tasks are about to be refused for want of it.
const WORK_WEIGHTS: [f32; 2] = [1.5, 4.5];

/// Half of the drain, on the feature's scale.
const HEAVY_DEMAND: u8 = features::MAX / 2 - STEPS_IN_DOUBLING;

/// Undoes the kernel's logarithmic scale.
fn seconds(scaled: u8) -> f32 {
    let (doublings, steps) = (scaled / STEPS_IN_DOUBLING, scaled % STEPS_IN_DOUBLING);
    let mantissa = 1.0 + f32::from(steps) / f32::from(STEPS_IN_DOUBLING);
    f32::from(scaled.min(1)) * TIME_STEP_S * mantissa * 2f32.powi(doublings.into())
}

impl Times {
    /// In seconds.
    fn cost(self, work_weight: f32) -> f32 {
        let [delay, work, red, dry] = [self.delay, self.work, self.red, self.dry].map(seconds);
        delay + work_weight * work + red + dry.min(delay)
    }

    fn horizons(self) -> f32 {
        seconds(self.elapsed.max(1)) / HORIZON_S
    }
}

impl Transition {
    /// How near a turn came to a drop, from 0 to 1.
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
    fn reward_for_turn(&self, was_held: bool) -> f32 {
        let idle_turns = f32::from(self.after[features::IDLENESS]) / 8.0;
        let utilisation =
            UTILISATION_WEIGHT / (1.0 + idle_turns) - COST_OF_SLOWER_QUEUE * f32::from(self.action);
        let dropped = if was_held {
            1.0
        } else {
            RISK_WEIGHT * self.risk()
        };
        utilisation - dropped
    }

    /// What it has earned. A pass is judged by its outcome alone, which is spread over its time and discounted.
    pub fn reward(&self) -> f32 {
        match self.outcome {
            Outcome::Turn { was_held } => self.reward_for_turn(was_held),
            Outcome::Pass(times) => {
                let [least, most] = WORK_WEIGHTS;
                let work_weight = most
                    - (most - least) * f32::from(self.after[features::CREDIT])
                        / f32::from(features::MAX);
                -times.cost(work_weight) / seconds(times.elapsed.max(1))
                    * -(-times.horizons()).exp_m1()
            }
        }
    }

    /// What the next state counts for.
    pub fn discount(&self) -> f32 {
        match self.outcome {
            Outcome::Turn { .. } => DISCOUNT_FOR_A_TURN,
            Outcome::Pass(times) => (-times.horizons()).exp(),
        }
    }
}

/// How well a model has done, to compare with another. For queues it is the mean reward. For passes it is the part of their
/// time that light tasks have lost, negated. A task that floods waits under any model, and would drown out the others.
pub fn score(transitions: &[Transition]) -> f32 {
    let parts = transitions.iter().map(|it| match it.outcome {
        Outcome::Turn { .. } => (it.reward(), 1.0),
        Outcome::Pass(_) if it.before[features::DEMAND] >= HEAVY_DEMAND => (0.0, 0.0),
        Outcome::Pass(times) => (-times.cost(0.0), seconds(times.elapsed)),
    });
    let (earned, span) = parts.fold((0.0, 0.0), |total, it| (total.0 + it.0, total.1 + it.1));
    earned / f32::max(span, f32::MIN_POSITIVE)
}

#[cfg(test)]
mod tests {
    use super::*;
    use features::{AVAILABILITY, EVENT_RATE, Features, IDLENESS, MAX};
    use proptest::prelude::*;

    fn transition(after: Features, action: u8, outcome: Outcome) -> Transition {
        Transition {
            before: after,
            after,
            action,
            outcome,
        }
    }

    fn reward(after: Features, action: u8, was_held: bool) -> f32 {
        transition(after, action, Outcome::Turn { was_held }).reward()
    }

    fn with(mut state: Features, feature: usize, value: u8) -> Features {
        state[feature] = value;
        state
    }

    #[test]
    fn the_scale_of_times_runs_from_nothing_to_a_second() {
        assert_eq!([0, 8, 128].map(seconds), [0.0, 32e-6, 1.048576]);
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
        fn a_pass_is_judged_by_its_outcome_alone_and_each_part_of_that_costs(
            state in prop::array::uniform11(0..=MAX), elapsed in 0..=MAX, [delay, work, red, dry] in prop::array::uniform4(0..100u8),
        ) {
            let times = Times { elapsed, delay, work, red, dry };
            let earned = |times| transition(state, 0, Outcome::Pass(times)).reward();
            prop_assert_eq!(earned(times), transition(with([0; features::COUNT], features::CREDIT, state[features::CREDIT]), 1, Outcome::Pass(times)).reward());
            let long = Times { delay: 110, ..times };
            for worse in [Times { delay: 120, ..long }, Times { work: 120, ..long }, Times { red: 120, ..long }, Times { dry: 110, ..long }] {
                prop_assert!(earned(worse) < earned(long));
            }
        }
    }
}
