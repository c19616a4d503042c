//! What a collector has lately been asked for, and what that costs it. Pure.

use std::collections::BTreeMap;

use aegis_feed::status::CgroupDelays;

use super::Step;

const HALF_LIFE_S: f64 = 2.0;
/// Of tasks that have hardly run, so that their own pace is not known.
const LONGEST_STRETCH: f64 = 1000.0;
/// Of the bytes. With less, the floods' calls are too few to say what the rest of the work would make.
const LEAST_FLOOD_PART: f64 = 0.2;

/// One cgroup's part. It fades too.
#[derive(Default)]
pub struct Part {
    pub owner: Option<String>,
    pub bytes: f64,
    pub spared_bytes: f64,
    run_s: f64,
    held_s: f64,
}

/// Of the looks in which anybody was slowed, or anything lost. All but the first three figures fade.
#[derive(Default)]
pub struct Load {
    pub whole_time_s: f64,
    /// In every look.
    pub whole_bytes: u64,
    /// The most that was written before anybody was slowed.
    pub unslowed_bytes_per_s: f64,
    time_s: f64,
    cpu_s: f64,
    events: f64,
    drops: f64,
    written_bytes: f64,
    drained_bytes: f64,
    pub cgroups: BTreeMap<String, Part>,
    /// Two for each number: of the other tasks, and of a flood's.
    bytes_by_call: Vec<f64>,
}

/// `None` if either is 0.
fn ratio(one: f64, other: f64) -> Option<f64> {
    (one > 0.0 && other > 0.0).then(|| one / other)
}

impl Load {
    /// For every look.
    pub fn add_all(&mut self, cgroups: &[CgroupDelays]) {
        self.whole_bytes += cgroups.iter().map(|it| it.bytes).sum::<u64>();
    }

    pub fn add(&mut self, step: &Step, cgroups: &[CgroupDelays], bytes_by_call: &[u64]) {
        let time_s = step.time.as_secs_f64();
        let kept = 0.5f64.powf(time_s / HALF_LIFE_S);
        let follow = |total: &mut f64, more: f64| *total = *total * kept + more;
        self.whole_time_s += time_s;
        follow(&mut self.time_s, time_s);
        follow(&mut self.cpu_s, step.cpu_time.as_secs_f64());
        follow(&mut self.events, step.events as f64);
        follow(&mut self.drops, step.drops as f64);
        follow(&mut self.written_bytes, step.written_bytes as f64);
        follow(&mut self.drained_bytes, step.drained_bytes as f64);
        self.bytes_by_call.resize(bytes_by_call.len(), 0.0);
        let calls = self.bytes_by_call.iter_mut().zip(bytes_by_call);
        calls.for_each(|(total, &bytes)| follow(total, bytes as f64));

        for part in self.cgroups.values_mut() {
            let totals = [
                &mut part.bytes,
                &mut part.spared_bytes,
                &mut part.run_s,
                &mut part.held_s,
            ];
            totals.into_iter().for_each(|total| *total *= kept);
        }
        for more in cgroups {
            let part = self.cgroups.entry(more.cgroup.clone()).or_default();
            part.owner.clone_from(&more.owner);
            part.bytes += more.bytes as f64;
            part.spared_bytes += more.spared_bytes as f64;
            part.run_s += more.run_s;
            part.held_s += more.held_s;
        }
        self.cgroups.retain(|_, part| part.bytes >= 1.0);
    }

    pub fn total(&self, figure: impl Fn(&Part) -> f64) -> f64 {
        self.cgroups.values().map(figure).sum()
    }

    /// How many CPUs the consumer has had.
    pub fn cpus(&self) -> f64 {
        ratio(self.cpu_s, self.time_s).unwrap_or(0.0)
    }

    /// The consumer's CPU time for each event.
    pub fn event_cpu_s(&self) -> Option<f64> {
        let event_bytes = ratio(self.written_bytes, self.events - self.drops)?;
        Some(event_bytes * ratio(self.cpu_s, self.drained_bytes)?)
    }

    /// How many CPUs it would need, if nobody were slowed and nothing dropped.
    pub fn needed_cpus(&self) -> Option<f64> {
        let stretch = |part: &Part| match part.held_s > 0.0 {
            true => part.run_s / (part.run_s - part.held_s).max(part.run_s / LONGEST_STRETCH),
            false => 1.0,
        };
        let stretch = ratio(
            self.total(|it| it.bytes * stretch(it)),
            self.total(|it| it.bytes),
        )?;
        Some(stretch * self.offered_cpus()?)
    }

    /// The same, with the slowing as it is.
    fn offered_cpus(&self) -> Option<f64> {
        let offered = ratio(self.events, self.events - self.drops).unwrap_or(1.0);
        let bytes_per_s = ratio(self.written_bytes, self.time_s)? * offered;
        Some(bytes_per_s * ratio(self.cpu_s, self.drained_bytes)?)
    }

    /// What each call would write, by its number, once the work needed so many CPUs. Only the floods would speed up.
    pub fn demand_by_call(&self, cpus: f64) -> Vec<f64> {
        let calls = || self.bytes_by_call.chunks_exact(2);
        let stretch = self.offered_cpus().map_or(1.0, |now| cpus / now);
        let flood_part = ratio(
            calls().map(|it| it[1]).sum(),
            self.bytes_by_call.iter().sum(),
        );
        let flood_part = flood_part.filter(|&part| part >= LEAST_FLOOD_PART);
        let growth = flood_part.map_or(0.0, |part| (stretch - 1.0).max(0.0) / part);
        calls().map(|it| it[0] + (1.0 + growth) * it[1]).collect()
    }

    /// What [`Self::needed_cpus`] is by the rate before the slowing. That is the greater where a task that waits keeps a CPU from the others.
    pub fn first_needed_cpus(&self) -> f64 {
        self.unslowed_bytes_per_s * ratio(self.cpu_s, self.drained_bytes).unwrap_or(0.0)
    }

    /// If spared cgroups write most of it, the heaviest of those.
    pub fn overrun_by(&self) -> Option<&str> {
        let parts = self.cgroups.iter();
        let (cgroup, _) =
            parts.max_by(|one, other| one.1.spared_bytes.total_cmp(&other.1.spared_bytes))?;
        (2.0 * self.total(|it| it.spared_bytes) > self.total(|it| it.bytes)).then_some(cgroup)
    }
}

/// A steady load of ten seconds, for tests. The consumer has so many CPUs, and drains 1,000 events of 100 bytes for each
/// second of one. Each cgroup has a name, the events that it makes in a second, and the part of its time that it waits.
/// The first call makes three quarters of them, and the second the rest.
#[cfg(test)]
pub fn steady(cpus: f64, cgroups: &[(&str, u64, f64)]) -> (Load, Step) {
    use std::time::Duration;

    let (events, drained) = (
        cgroups.iter().map(|it| it.1).sum::<u64>(),
        (1000.0 * cpus) as u64,
    );
    let step = Step {
        time: Duration::from_secs(1),
        cpu_time: Duration::from_secs_f64(cpus),
        events,
        drops: events - drained,
        written_bytes: 100 * drained,
        drained_bytes: 100 * drained,
    };
    let delays = |&(name, own, held_s): &(&str, u64, f64)| CgroupDelays {
        cgroup: name.into(),
        bytes: 100 * drained * own / events,
        spared_bytes: u64::from(name == "spared") * 100 * drained * own / events,
        run_s: 1.0,
        held_s,
        ..CgroupDelays::default()
    };
    let (mut load, cgroups) = (Load::default(), Vec::from_iter(cgroups.iter().map(delays)));
    for _ in 0..10 {
        load.add_all(&cgroups);
        load.add(&step, &cgroups, &[0, 300, 0, 100]);
    }
    (load, step)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_needs_the_same_cpus_whether_it_is_slowed_or_dropped() {
        for cgroup in [("web", 100, 0.8), ("web", 500, 0.0)] {
            let cpus = steady(0.1, &[cgroup]).0.needed_cpus().unwrap();
            assert!((cpus - 0.5).abs() < 1e-9, "{cpus}");
        }
    }

    #[test]
    fn only_the_calls_of_a_flood_grow_when_it_is_no_longer_slowed() {
        let (mut load, _) = steady(0.1, &[("web", 100, 0.8)]);
        load.bytes_by_call = vec![0.0, 75.0, 25.0, 0.0];
        let demand = load.demand_by_call(0.5);
        assert!((demand[0] - 475.0).abs() < 1e-6 && demand[1] == 25.0);
        load.bytes_by_call = vec![0.0, 1.0, 99.0, 0.0];
        assert_eq!(load.demand_by_call(0.5), [1.0, 99.0]);
    }

    #[test]
    fn a_spared_cgroup_is_the_cause_only_if_it_writes_the_most() {
        let cause = |events| {
            let (load, _) = steady(1.0, &[("spared", events, 0.0), ("other", 1000, 0.0)]);
            load.overrun_by().map(String::from)
        };
        assert_eq!([cause(500), cause(3000)], [None, Some("spared".into())]);
    }
}
