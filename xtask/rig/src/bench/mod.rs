//! Runs the legs of the benchmark that a journal still lacks.

pub mod ablation;
mod arms;
pub mod latency;
mod loads;
pub(crate) mod profile;
mod usage;

use std::path::Path;
use std::time::{Duration, Instant};

use aegis_bench::{Journal, Leg, Load, Outcome, Sample};
use anyhow::{Context, Result, ensure};

use crate::collector::RING_BYTES;
use crate::{Collector, as_real_time, worst_case};
use arms::{Armed, Arms};
use loads::Loads;
use usage::Usage;

/// No heat starts later than this, since a guest's life is limited.
const SITTING: Duration = Duration::from_secs(25 * 60);
const SLOWING_RULES: u32 = 10;

fn measure(collector: &Collector, loads: &Loads, armed: &Armed<'_>, load: Load) -> Result<Sample> {
    let staged = loads.stage(load)?;
    collector.drain()?;
    let (counts, consumer) = (collector.counts()?, collector.cpu_time()?);
    let (profile, usage, began) = (armed.profile()?, Usage::now()?, Instant::now());
    let work = loads.run(load, staged)?;
    collector.drain_promptly()?;
    let (elapsed, counts) = (began.elapsed(), collector.counts()?.since(counts));
    let used = Usage::now()?;
    let sample = Sample {
        load,
        time_s: work.time_s(elapsed),
        elapsed_s: elapsed.as_secs_f64(),
        events: counts.events,
        drops: counts.drops,
        consumer_s: (collector.cpu_time()? - consumer).as_secs_f64(),
        switches: used.switches - usage.switches,
        idle: used.idle_since(usage),
        profile: armed.profile()?.parts_since(&profile, elapsed)?,
    };
    ensure!(counts.events > 0, "the collector saw nothing");
    Ok(sample)
}

/// A rival scheduler may fail, and is started again for the next load. Any other failure ends the run.
fn run_leg(arms: &Arms<'_>, loads: &Loads, leg: Leg, chosen: &[Load]) -> Result<Outcome> {
    let mut outcome = Outcome {
        leg,
        samples: Vec::new(),
        failures: [].into(),
    };
    let mut in_force = None;
    for &load in chosen {
        let mut attempt = || {
            let mut armed = in_force.take().map_or_else(|| arms.arm(leg.arm), Ok)?;
            let sample = as_real_time(|| measure(arms.collector, loads, &armed, load));
            armed.check()?;
            in_force = Some(armed);
            sample
        };
        match attempt() {
            Ok(sample) => {
                let Sample {
                    time_s,
                    elapsed_s,
                    drops,
                    events,
                    ..
                } = sample;
                println!(
                    "    {load:9} {time_s:11.7} s, of {elapsed_s:4.1}; dropped {drops} of {events}"
                );
                outcome.samples.push(sample);
            }
            Err(error) if leg.arm.scheduler().is_some() => {
                println!("    {load:9} failed: {error:#}");
                outcome.failures.insert(load, format!("{error:#}"));
            }
            Err(error) => return Err(error).with_context(|| format!("{load} under {}", leg.arm)),
        }
    }
    in_force.map_or(Ok(()), Armed::disarm)?;
    Ok(outcome)
}

/// Runs whole heats beside one collector, for as long as there is time, and notes each leg.
fn run_heats(journal: &mut Journal, path: &Path, kind: aegis_bench::Collector) -> Result<()> {
    let (plan, mut legs, began) = (
        journal.setup.plan.clone(),
        journal.pending(),
        Instant::now(),
    );
    legs.retain(|leg| leg.collector == kind);

    println!("Warming up the loads, and starting {kind}");
    let mut loads = Loads::prepare(legs.iter().flat_map(|&leg| plan.loads_of(leg)).collect())?;
    let collector = match kind {
        aegis_bench::Collector::Sinsp => Collector::sinsp()?,
        aegis_bench::Collector::SlowSinsp => Collector::sinsp_shaped(RING_BYTES, SLOWING_RULES)?,
        aegis_bench::Collector::Eaudit => Collector::eaudit_alone("/dev/null")?,
    };
    let arms = Arms::prepare(&collector, loads.pids()?, &plan.arms)?;

    for heat in legs.chunk_by(|leg, next| leg.is_in_heat_of(*next)) {
        for &leg in heat {
            println!(
                "Round {} of {}, {}: {}",
                leg.round + 1,
                plan.rounds,
                leg.heat,
                leg.arm
            );
            journal
                .outcomes
                .push(run_leg(&arms, &loads, leg, &plan.loads_of(leg))?);
            journal.write(path)?;
        }
        if began.elapsed() > SITTING {
            break;
        }
    }
    Ok(())
}

/// Runs some of what a journal lacks. The worst cases come last, with no collector.
pub fn run(path: &Path) -> Result<()> {
    let mut journal = Journal::read(path)?;
    if let Some(next) = journal.pending().first() {
        return run_heats(&mut journal, path, next.collector);
    }
    while let Some(waits_ns) = journal.next_worst_case() {
        journal.worst_cases.push(worst_case::measure(waits_ns)?);
        journal.write(path)?;
    }
    Ok(())
}
