//! Where the guard's marks go in a ring. Pure.

use crate::skeleton::types;

/// Fills and marks are fractions of this.
const FULL: u32 = types::fill::FILL_FULL.0;
/// The largest event of a collector that does not say.
pub const LARGEST_EVENT_BYTES: u32 = 64 * 1024;

/// The guard's marks for a feed.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Marks {
    pub(crate) release: u32,
    pub(crate) hold: u32,
    pub(crate) cgroup: u32,
    pub(crate) red: u32,
    /// If the ring cannot take a burst above each of its marks, the size that could.
    pub needs_ring_bytes: Option<u64>,
}

/// A fill or a mark, from 0 to 1.
pub fn fraction(fill: u32) -> f64 {
    f64::from(fill) / f64::from(FULL)
}

impl Marks {
    /// The hold mark, from 0 to 1.
    pub fn hold(&self) -> f64 {
        fraction(self.hold)
    }

    /// The red mark, from 0 to 1.
    pub fn red(&self) -> f64 {
        fraction(self.red)
    }
}

/// The most that can reach a ring between its passing a mark and the producers' stopping.
///
/// That is two steps: the one that passes the mark may be seen only with the next, if the
/// collector's probe runs after ours. A step is an event from every CPU that shares the ring, or
/// the most that it has been seen to grow at once, which covers `sendmmsg` and a publisher's lag.
pub fn burst_bytes(sharers: u32, event_bytes: u32, largest_step_bytes: u64) -> u64 {
    let step = largest_step_bytes.max(u64::from(event_bytes) * u64::from(sharers));
    step.saturating_mul(2)
}

/// The burst to allow for if the consumer frees nothing until it is through a batch. It gives the lowest marks.
///
/// The brake lets a flood through meanwhile. At the least drain, the ring that is read last has grown to
/// almost three times its hold mark when it is freed.
pub fn batch_bytes(capacity_bytes: u64) -> u64 {
    capacity_bytes / 4
}

/// Leaves a burst, and an eighth of the ring for tasks that may not be held, above both the red
/// mark and the hold mark. A ring that is too small keeps a quarter below the hold mark anyway, or
/// its consumer would starve.
pub fn marks(capacity_bytes: u64, burst_bytes: u64) -> Marks {
    let burst = (u128::from(burst_bytes) * u128::from(FULL)).div_ceil(capacity_bytes.max(1).into());
    let gap = burst.min(u128::from(FULL / 4)) as u32 + FULL / 8;
    let hold = FULL - 2 * gap;
    let needed = burst_bytes.saturating_mul(4);
    Marks {
        release: hold - hold / 8,
        hold,
        cgroup: hold + gap / 2,
        red: hold + gap,
        needs_ring_bytes: (capacity_bytes < needed)
            .then(|| needed.checked_next_power_of_two().unwrap_or(u64::MAX)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const MIB: u64 = 1 << 20;

    #[test]
    fn a_private_ring_of_1_mib_holds_at_half() {
        let marks = marks(MIB, burst_bytes(1, LARGEST_EVENT_BYTES, 0));
        assert_eq!(
            (marks.hold, marks.red, marks.needs_ring_bytes),
            (512, 768, None)
        );
    }

    #[test]
    fn a_ring_of_1_mib_for_four_cpus_is_undersized() {
        assert_eq!(
            marks(MIB, burst_bytes(4, LARGEST_EVENT_BYTES, 0)).needs_ring_bytes,
            Some(2 * MIB)
        );
    }

    #[test]
    fn small_events_let_more_cpus_share_a_ring() {
        assert_eq!(
            marks(MIB, burst_bytes(4, 24 * 1024, 0)).needs_ring_bytes,
            None
        );
    }

    #[test]
    fn a_ring_that_is_freed_in_batches_can_triple_past_its_hold_mark_and_is_not_undersized() {
        let marks = marks(MIB, batch_bytes(MIB));
        assert!(3 * marks.hold < FULL && marks.needs_ring_bytes.is_none());
    }

    #[test]
    fn a_measured_step_lowers_the_marks() {
        assert!(
            marks(8 * MIB, burst_bytes(1, LARGEST_EVENT_BYTES, MIB / 2)).red
                < marks(8 * MIB, burst_bytes(1, LARGEST_EVENT_BYTES, 0)).red
        );
    }

    proptest! {
        #[test]
        fn marks_are_ordered_for_any_ring(capacity: u64, sharers: u32, step: u64) {
            let m = marks(capacity, burst_bytes(sharers, LARGEST_EVENT_BYTES, step));
            prop_assert!(0 < m.release && m.release < m.hold && m.hold < m.cgroup);
            prop_assert!(m.cgroup < m.red && m.red < FULL);
        }

        #[test]
        fn a_burst_fits_above_each_mark_or_the_needed_size_makes_it_fit(
            capacity in 4096..256 * MIB, burst in 1..16 * MIB,
        ) {
            let capacity = marks(capacity, burst).needs_ring_bytes.unwrap_or(capacity);
            let m = marks(capacity, burst);
            let bytes = |fraction: u32| capacity * u64::from(fraction) / u64::from(FULL);
            prop_assert_eq!(m.needs_ring_bytes, None);
            prop_assert!(bytes(FULL - m.red) >= burst && bytes(m.red - m.hold) >= burst);
        }
    }
}
