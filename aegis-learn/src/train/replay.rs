//! The replay memory: the latest transitions, sampled at random.

use std::collections::VecDeque;

use rand::Rng;

use super::dqn::BATCH;
use crate::Transition;

pub const CAPACITY: usize = 200_000;
/// An action that so many draws do not find is too rare to dwell on.
const MOST_DRAWS: usize = 64;

#[derive(Default)]
pub struct Replay(VecDeque<Transition>);

impl Replay {
    pub fn push(&mut self, transition: Transition) {
        if self.0.len() == CAPACITY {
            self.0.pop_front();
        }
        self.0.push_back(transition);
    }

    /// With about as many of each action: a task in a slow queue has few turns, so that action
    /// would be learned last and worst. The memory must not be empty.
    pub fn sample(&self, actions: usize, rng: &mut impl Rng) -> [Transition; BATCH] {
        let mut draw = || self.0[rng.gen_range(0..self.0.len() as u32) as usize];
        std::array::from_fn(|at| {
            let mut draws = std::iter::repeat_with(&mut draw).take(MOST_DRAWS);
            let found = draws.find(|it| usize::from(it.action) == at % actions);
            found.unwrap_or_else(&mut draw)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Outcome;
    use rand::SeedableRng;

    fn transition(action: u8, was_held: bool) -> Transition {
        Transition {
            before: [0; 11],
            after: [0; 11],
            action,
            outcome: Outcome::Turn { was_held },
        }
    }

    #[test]
    fn a_rare_action_has_its_share_of_a_batch_and_a_missing_one_is_done_without() {
        let mut replay = Replay::default();
        (0..1000).for_each(|at| replay.push(transition(if at < 30 { 3 } else { 0 }, false)));
        let batch = replay.sample(4, &mut rand_chacha::ChaCha8Rng::seed_from_u64(1));
        let rare = batch.iter().filter(|it| it.action == 3).count();
        assert!((BATCH / 6..BATCH / 3).contains(&rare), "{rare}");
    }

    #[test]
    fn the_oldest_transitions_go_first() {
        let mut replay = Replay::default();
        for at in 0..CAPACITY + 5 {
            replay.push(transition(0, at < 6));
        }
        assert_eq!(
            (
                replay.0.len(),
                replay
                    .0
                    .iter()
                    .filter(|it| it.outcome == Outcome::Turn { was_held: true })
                    .count()
            ),
            (CAPACITY, 1)
        );
    }
}
