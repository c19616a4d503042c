//! The replay memory: the latest transitions, sampled at random.

use std::collections::VecDeque;

use rand::Rng;

use super::dqn::BATCH;
use crate::Transition;

pub const CAPACITY: usize = 200_000;

#[derive(Default)]
pub struct Replay(VecDeque<Transition>);

impl Replay {
    pub fn push(&mut self, transition: Transition) {
        if self.0.len() == CAPACITY {
            self.0.pop_front();
        }
        self.0.push_back(transition);
    }

    /// The memory must not be empty.
    pub fn sample(&self, rng: &mut impl Rng) -> [Transition; BATCH] {
        std::array::from_fn(|_| self.0[rng.gen_range(0..self.0.len() as u32) as usize])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_transitions_go_first() {
        let mut replay = Replay::default();
        for at in 0..CAPACITY + 5 {
            replay.push(Transition {
                before: [0; 11],
                after: [0; 11],
                action: 0,
                was_held: at < 6,
            });
        }
        assert_eq!(
            (
                replay.0.len(),
                replay.0.iter().filter(|it| it.was_held).count()
            ),
            (CAPACITY, 1)
        );
    }
}
