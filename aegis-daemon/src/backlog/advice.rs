//! Tells a collector that is too small from a flood, and says what would end either. Pure.

use aegis_feed::status::{Advice, CallShare, FloodCause};
use syscalls::Sysno;

use super::load::Load;

/// A consumer drains in one thread. Work that needs more than this is a flood, whatever its limit.
pub const MOST_CPUS: f64 = 1.0;
/// Until then the figures are of a burst's start.
const MEASURING_TIME_S: f64 = 2.0;
/// What is advised leaves the consumer this much to spare.
const HEADROOM: f64 = 1.25;
/// A consumer that uses this much of its limit is held back by that.
const BINDING_PART: f64 = 0.7;
/// Slowing starts when a ring is a quarter full, and a burst can land in one ring.
const RING_BURSTS: u64 = 4;
const LARGEST_RING_BYTES: u64 = 128 << 20;
const MOST_CALLS: usize = 4;
/// Without these a collector does not know which process is which.
const ESSENTIAL_CALLS: [&str; 6] = ["clone", "clone3", "execve", "execveat", "fork", "vfork"];

/// Before anything has been measured.
pub fn first_cause(cpu_limit: Option<f64>) -> FloodCause {
    match cpu_limit {
        Some(..MOST_CPUS) => FloodCause::Undecided,
        _ => FloodCause::Flood,
    }
}

/// The fewest that leave no more than this part of the bytes, or none if a few would not do.
fn calls_to_leave_out(bytes_by_call: &[f64], kept_part: f64) -> Vec<CallShare> {
    let total: f64 = bytes_by_call.iter().sum();
    let describe = |(number, &bytes): (usize, &f64)| {
        let name = Sysno::new(number).filter(|_| bytes > 0.0)?.name();
        let (name, share) = (name.to_owned(), bytes / total);
        (!ESSENTIAL_CALLS.contains(&&*name)).then_some(CallShare { name, share })
    };
    let mut calls = Vec::from_iter(bytes_by_call.iter().enumerate().filter_map(describe));
    calls.sort_by(|one, other| other.share.total_cmp(&one.share));
    let would_do = |&count: &usize| {
        1.0 - calls.iter().take(count).map(|it| it.share).sum::<f64>() <= kept_part
    };
    let count = (1..=MOST_CALLS).find(would_do).unwrap_or(0);
    calls.truncate(count);
    calls
}

pub fn of(
    load: &Load,
    collector: &str,
    cpu_limit: Option<f64>,
    ring_bytes: u64,
) -> (FloodCause, Option<Advice>) {
    let Some(needed) = load.needed_cpus() else {
        return (first_cause(cpu_limit), None);
    };
    let is_limited = cpu_limit.is_some_and(|it| it < MOST_CPUS && load.cpus() >= BINDING_PART * it);
    let is_measured = load.whole_time_s >= MEASURING_TIME_S;
    let is_small = is_measured && is_limited && needed <= MOST_CPUS;
    let cpus = cpu_limit.map_or(MOST_CPUS, |limit| limit.min(MOST_CPUS));
    let most_needed = needed.max(load.first_needed_cpus().min(MOST_CPUS));
    let burst_ring_bytes = (RING_BURSTS * load.whole_bytes).checked_next_power_of_two();
    let advice = Advice {
        collector: collector.into(),
        cpu_limit,
        needs_cpus: is_small.then(|| (20.0 * HEADROOM * most_needed.max(cpus)).ceil() / 20.0),
        needs_ring_bytes: burst_ring_bytes
            .filter(|it| (ring_bytes + 1..=LARGEST_RING_BYTES).contains(it)),
        calls: calls_to_leave_out(
            &load.demand_by_call(most_needed),
            cpus / most_needed / HEADROOM,
        ),
    };
    let cause = match (is_small, is_measured) {
        (true, _) => FloodCause::SmallCollector,
        (false, true) => FloodCause::Flood,
        (false, false) => first_cause(cpu_limit),
    };
    (cause, Some(advice))
}

#[cfg(test)]
mod tests {
    use super::super::load::steady;
    use super::*;

    fn advice(cpus: f64, limit: Option<f64>, held_part: f64) -> (FloodCause, Advice) {
        let (load, _) = steady(cpus, &[("web", (1000.0 * cpus) as u64, held_part)]);
        let (cause, advice) = of(&load, "falco", limit, 64 << 10);
        (cause, advice.unwrap())
    }

    #[test]
    fn a_collector_is_too_small_only_if_its_limit_holds_it_back_and_one_cpu_would_do() {
        let (cause, small) = advice(0.1, Some(0.1), 0.79);
        assert_eq!(
            (cause, small.needs_cpus),
            (FloodCause::SmallCollector, Some(0.6))
        );
        for (cpus, limit, held_part) in [
            (0.1, Some(0.1), 0.95),
            (0.1, Some(0.5), 0.8),
            (0.9, None, 0.1),
        ] {
            let (cause, advice) = advice(cpus, limit, held_part);
            assert_eq!((cause, advice.needs_cpus), (FloodCause::Flood, None));
        }
    }

    #[test]
    fn the_limit_also_takes_the_rate_from_before_the_slowing() {
        let (mut load, _) = steady(0.1, &[("web", 100, 0.5)]);
        load.unslowed_bytes_per_s = 39_000.0;
        let (_, advice) = of(&load, "falco", Some(0.1), 64 << 10);
        assert_eq!(advice.unwrap().needs_cpus, Some(0.5));
    }

    #[test]
    fn as_few_calls_are_named_as_would_do() {
        let shares = |held_part| {
            Vec::from_iter(
                advice(1.0, None, held_part)
                    .1
                    .calls
                    .iter()
                    .map(|it| it.share),
            )
        };
        assert_eq!([shares(0.5).len(), shares(0.9).len()], [1, 2]);
        assert!((shares(0.5)[0] - 0.75).abs() < 1e-9);
    }

    #[test]
    fn it_is_never_advised_to_leave_out_the_start_of_a_program() {
        let mut bytes = vec![0.0; 512];
        (bytes[Sysno::execve as usize], bytes[Sysno::close as usize]) = (9.0, 1.0);
        assert_eq!(calls_to_leave_out(&bytes, 0.5), []);
    }

    #[test]
    fn a_ring_must_take_the_whole_burst_before_slowing_starts() {
        assert_eq!(advice(1.0, None, 0.5).1.needs_ring_bytes, Some(4 << 20));
    }
}
