//! The figures, as Markdown.

use std::collections::BTreeSet;
use std::fmt::{self, Write};

use crate::figures::{Entry, Race};
use crate::journal::Journal;
use crate::plan::Arm;
use crate::spread::Spread;
use crate::targets::Target;
use crate::worst_case;

fn cell(spread: Option<Spread>, decimals: usize) -> String {
    spread.map_or_else(String::new, |spread| format!("{spread:.decimals$}"))
}

fn write_targets(out: &mut String, targets: &[Target]) -> fmt::Result {
    writeln!(
        out,
        "\n| Target | At most | `rules` | Met |\n|---|---|---|---|"
    )?;
    for target in targets {
        let verdict = match target {
            Target { figure: None, .. } => "nothing to compare",
            Target {
                is_lossless: false, ..
            } => "no: events were dropped",
            Target { is_met: false, .. } => "no",
            Target { .. } => "yes",
        };
        let (name, at_most, figure) = (&target.name, target.at_most, cell(target.figure, 2));
        writeln!(out, "| {name} | {at_most:.2} | {figure} | {verdict} |")?;
    }
    Ok(())
}

fn standing(entry: &Entry<'_>) -> String {
    match (entry.failures.len(), entry.drops) {
        (0, 0) => entry.rank.map_or_else(String::new, |rank| rank.to_string()),
        (0, drops) => format!("none: dropped {drops}"),
        (failures, _) => format!(
            "none: failed in {failures} of {}",
            failures + entry.samples.len()
        ),
    }
}

fn write_race(out: &mut String, race: &Race<'_>) -> fmt::Result {
    let times = race.entries.values().filter_map(|entry| entry.time_s);
    let (unit, in_a_second) = match times.map(|time| time.median).fold(f64::INFINITY, f64::min) {
        1.0.. => ("s", 1.0),
        0.001.. => ("ms", 1e3),
        _ => ("µs", 1e6),
    };
    writeln!(out, "\n## {}, beside {}\n", race.load, race.collector)?;
    writeln!(
        out,
        "| Arm | Time, {unit} | Over default | Dropped, % | Rank | Consumer on a CPU, % | Idle, % | \
         Switches a second |\n|---|---|---|---|---|---|---|---|"
    )?;
    for (arm, entry) in &race.entries {
        let time = cell(entry.spread_of(|sample| sample.time_s * in_a_second), 2);
        let (ratio, dropped) = (cell(entry.over_default, 2), cell(entry.dropped_percent, 1));
        let consumer = cell(
            entry.spread_of(|it| 100.0 * it.consumer_s / it.elapsed_s),
            0,
        );
        let idle = cell(entry.spread_of(|it| 100.0 * it.idle), 0);
        let switches = cell(entry.spread_of(|it| it.switches as f64 / it.elapsed_s), 0);
        writeln!(
            out,
            "| {arm} | {time} | {ratio} | {dropped} | {} | {consumer} | {idle} | {switches} |",
            standing(entry)
        )?;
    }

    let Some(entry) = race.entries.get(&Arm::Profiled) else {
        return Ok(());
    };
    let programs: BTreeSet<_> = entry
        .samples
        .values()
        .flat_map(|it| it.profile.keys())
        .collect();
    writeln!(out, "\n| Program | Of all CPUs' time, % |\n|---|---|")?;
    for program in programs {
        let percent = entry.spread_of(|it| 100.0 * it.profile.get(program).unwrap_or(&0.0));
        writeln!(out, "| {program} | {} |", cell(percent, 2))?;
    }
    Ok(())
}

pub fn all(
    journal: &Journal,
    races: &[Race<'_>],
    targets: &[Target],
) -> Result<String, fmt::Error> {
    let setup = &journal.setup;
    let mut out = format!(
        "# Benchmark\n\n{}. Rounds: {}. Each figure is the median (range), and each ratio is taken \
         within a round.\n",
        setup.machine, setup.plan.rounds
    );
    write_targets(&mut out, targets)?;
    races
        .iter()
        .try_for_each(|race| write_race(&mut out, race))?;
    if !journal.worst_cases.is_empty() {
        write!(
            out,
            "\n## The worst case\n\n{}",
            worst_case::table(&journal.worst_cases)
        )?;
    }
    Ok(out)
}
