//! What a collector has lost between two readings of its counts. Pure.

use aegis_feed::status::rise;

/// A feed's `drops`, `other_drops` and `recursion_misses`, each `None` if it is unknown.
pub type Losses = [Option<u64>; 3];

/// How much each count has risen, if it was known at both readings.
pub fn lost_between(before: Losses, after: Losses) -> Losses {
    let mut lost = [0, 1, 2].map(|which| Some(rise(before[which]?, after[which]?)));
    // A publisher that starts cannot know the causes of earlier drops, so some can change from one count to the other.
    let total = |[drops, other, _]: Losses| Some(drops?.saturating_add(other?));
    if let (Some(earlier), Some(later)) = (total(before), total(after))
        && let Some(more) = later.checked_sub(earlier)
    {
        let drops = after[0].zip(before[0]);
        let drops = drops.map_or(0, |(after, before)| after.saturating_sub(before).min(more));
        (lost[0], lost[1]) = (Some(drops), Some(more - drops));
    }
    lost
}

/// Whether any count has started again.
pub fn has_fallen(before: Losses, after: Losses) -> bool {
    let mut pairs = before.into_iter().zip(after);
    pairs.any(|(before, after)| after.is_some() && after < before)
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn a_count_that_was_reset_has_lost_all_that_it_shows() {
        let lost = lost_between([Some(900), Some(70), None], [Some(5), Some(0), Some(1)]);
        assert_eq!(lost, [Some(5), Some(0), None]);
    }

    #[test]
    fn drops_that_change_their_cause_are_not_lost_twice() {
        for after in [[970, 0, 0], [0, 970, 0]] {
            let lost = lost_between([900, 70, 0].map(Some), after.map(Some));
            assert_eq!(lost, [Some(0); 3]);
        }
    }

    proptest! {
        #[test]
        fn counts_that_only_rise_have_each_lost_their_rise(before: [u32; 3], more: [u32; 3]) {
            let after = [0, 1, 2].map(|which| Some(u64::from(before[which]) + u64::from(more[which])));
            let widen = |counts: [u32; 3]| counts.map(|count| Some(u64::from(count)));
            prop_assert_eq!(lost_between(widen(before), after), widen(more));
            prop_assert!(!has_fallen(widen(before), after));
        }
    }
}
