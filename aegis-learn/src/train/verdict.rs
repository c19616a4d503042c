//! Whether one model beats another, from the rewards that each has earned on a live host.

/// Over rounds in which each model had a spell.
#[derive(Clone, Copy, Debug)]
pub struct Verdict {
    /// The mean reward under the model in use.
    pub current: f32,
    /// And under the candidate.
    pub candidate: f32,
    /// The standard error of the difference.
    pub error: f32,
}

impl Verdict {
    /// From each round's mean rewards: the current model's, then the candidate's.
    pub fn of(rounds: &[[f32; 2]]) -> Self {
        let count = rounds.len() as f32;
        let [current, candidate] =
            [0, 1].map(|arm| rounds.iter().map(|round| round[arm]).sum::<f32>() / count);
        let squares = rounds
            .iter()
            .map(|round| (round[1] - round[0] - (candidate - current)).powi(2));
        Self {
            current,
            candidate,
            error: (squares.sum::<f32>() / (count - 1.0) / count).sqrt(),
        }
    }

    /// A lead within two standard errors may be the load's doing.
    pub fn candidate_wins(&self) -> bool {
        self.candidate - self.current > 2.0 * self.error
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn a_steady_lead_wins_and_one_lucky_round_does_not() {
        assert!(Verdict::of(&[[-0.5, -0.4], [0.0, 0.09], [-0.9, -0.8]]).candidate_wins());
        assert!(!Verdict::of(&[[0.0, 0.0], [0.0, -0.01], [-0.9, 0.0]]).candidate_wins());
        assert!(!Verdict::of(&[[0.0, 0.1]]).candidate_wins());
    }

    proptest! {
        #[test]
        fn a_model_that_never_earns_more_never_wins(rounds in prop::collection::vec((-1.0..1f32, 0.0..1f32), 0..20)) {
            let rounds: Vec<_> = rounds.iter().map(|&(reward, less)| [reward, reward - less]).collect();
            prop_assert!(!Verdict::of(&rounds).candidate_wins());
        }
    }
}
