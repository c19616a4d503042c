use clap::ValueEnum;
use proptest::prelude::*;
use proptest::sample::subsequence;

use super::*;

/// A finished run. `measure` gives each sample's time, and how many of its 1,000 events were dropped.
fn run(arms: &[Arm], loads: &[Load], measure: impl Fn(Leg, Load) -> (f64, u64)) -> Journal {
    let plan = Plan::quick().with(arms, loads, &[]);
    let outcome = |leg| {
        let sample = |load| {
            let (time_s, drops) = measure(leg, load);
            let profile = (leg.arm == Arm::Profiled).then(|| ("dispatch".into(), time_s / 100.0));
            Sample {
                load,
                time_s,
                elapsed_s: time_s,
                events: 1000,
                drops,
                consumer_s: time_s / 2.0,
                switches: 100,
                idle: 0.25,
                profile: profile.into_iter().collect(),
            }
        };
        let samples = plan.loads_of(leg).into_iter().map(sample).collect();
        Outcome {
            leg,
            samples,
            failures: [].into(),
        }
    };
    Journal {
        outcomes: plan.legs().into_iter().map(outcome).collect(),
        ..Journal::new(Setup {
            plan,
            machine: "A machine".into(),
            build: String::new(),
        })
    }
}

fn assert_has_lines(journal: &Journal, lines: &[&str]) {
    let (tables, _) = report(journal, tempfile::tempdir().unwrap().path()).unwrap();
    for line in lines {
        assert!(tables.contains(line), "no {line} in\n{tables}");
    }
}

#[test]
fn a_spread_is_the_median_and_the_range() {
    assert_eq!(spread([9.0, 1.0, 2.0].into_iter(), 1), "2.0 (1.0 to 9.0)");
    assert_eq!(spread([9.0, 1.0].into_iter(), 0), "5 (1 to 9)");
    assert_eq!(spread([].into_iter(), 0), "");
}

#[test]
fn an_arm_that_drops_one_event_is_neither_ranked_nor_the_rival_to_beat() {
    let arms = [Arm::Nice, Arm::Fifo, Arm::Rules];
    let journal = run(&arms, &[Load::Find], |leg, _| match leg.arm {
        Arm::Default => (1.0, 900),
        Arm::Nice => (2.0, (leg.round == 2).into()),
        Arm::Fifo => (5.0, 0),
        _ => (4.0, 0),
    });
    assert_has_lines(
        &journal,
        &[
            "| nice | 2.00 (2.00 to 2.00) | 2.00 (2.00 to 2.00) | 0.0 (0.0 to 0.1) | none: dropped 1 |",
            "| rules | 4.00 (4.00 to 4.00) | 4.00 (4.00 to 4.00) | 0.0 (0.0 to 0.0) | 1 |",
            "| 1 | 50 (50 to 50) | 25 (25 to 25) | 25 (25 to 25) |",
            "| Flood time / the fastest lossless rival | 1.00 | 0.80 (0.80 to 0.80) | yes |",
            // The consumer did best under `nice`, at 1,000 events a second.
            "| Flood time / the limit | 1.05 | 4.00 (4.00 to 4.00) | no |",
            "| Loads that lose nothing anyway / default | 1.03 |  | nothing to compare |",
        ],
    );
}

#[test]
fn a_rival_that_fails_once_is_not_ranked() {
    let mut journal = run(&[Arm::Lavd], &[Load::Find], |_, _| (1.0, 0));
    journal.outcomes[0].samples.clear();
    journal.outcomes[0]
        .failures
        .insert(Load::Find, "it was ejected".into());
    assert_has_lines(&journal, &["| none: failed in 1 of 3 |"]);
}

#[test]
fn a_target_is_not_met_by_dropping_events() {
    let journal = run(&[Arm::Rules], &[Load::Pipe], |_, _| (1.0, 1));
    assert_has_lines(
        &journal,
        &["| 1.03 | 1.00 (1.00 to 1.00) | no: events were dropped |"],
    );
}

#[test]
fn a_ratio_is_taken_within_a_round_so_a_drift_cancels() {
    let journal = run(&[Arm::Rules], &[Load::Call], |leg, _| {
        let cost = if leg.arm == Arm::Rules { 1.5 } else { 1.0 };
        (cost * (1 + leg.round) as f64, 0)
    });
    assert_has_lines(
        &journal,
        &["the collector alone | 1.05 | 1.50 (1.50 to 1.50) | no |"],
    );
}

#[test]
fn the_means_are_over_the_applications_that_each_target_names() {
    let loads = [Load::Find, Load::Compile, Load::Openssl, Load::Call];
    let journal = run(&[Arm::Rules, Arm::Profiled], &loads, |leg, load| {
        match (leg.arm, load) {
            (Arm::Default, _) => (1.0, (load == Load::Find).into()),
            (_, Load::Compile) => (1.0, 0),
            (_, Load::Openssl) => (4.0, 0),
            _ => (10.0, 0),
        }
    });
    assert_has_lines(
        &journal,
        &[
            "| Loads that lose nothing anyway / default | 1.03 | 2.00 (2.00 to 2.00) | no |",
            "| CPU time in Aegis's programs, % | 0.40 | 5.00 (5.00 to 5.00) | no |",
        ],
    );
}

#[test]
fn in_each_round_of_a_whole_run_aegis_runs_every_load_once_and_next_to_the_default() {
    let plan = Plan {
        collectors: vec![Collector::Sinsp],
        rounds: 2,
        ..Plan::whole()
    };
    let (legs, mut loads) = (plan.legs(), Vec::new());
    for pair in legs.windows(2) {
        if let [Arm::Default, Arm::Rules] | [Arm::Rules, Arm::Default] = [pair[0].arm, pair[1].arm]
        {
            assert!(pair[0].is_in_heat_of(pair[1]));
            loads.extend(
                plan.loads_of(pair[0])
                    .into_iter()
                    .map(|load| (pair[0].round, load)),
            );
        }
    }
    loads.sort();
    let each = |round| {
        Load::value_variants()
            .iter()
            .map(move |&load| (round, load))
    };
    assert_eq!(loads, (0..2).flat_map(each).collect::<Vec<_>>());
}

#[test]
fn each_ablation_runs_both_floods_beside_the_slow_consumer_and_nothing_else() {
    let plan = Plan::whole();
    let mut legs = plan.legs();
    legs.retain(|leg| leg.arm == Arm::NoDelta);
    assert_eq!(legs.len(), plan.rounds);
    for leg in legs {
        assert_eq!(leg.collector, Collector::SlowSinsp);
        assert_eq!(plan.loads_of(leg), [Load::Find, Load::WakeUp]);
    }
}

#[test]
fn a_baseline_runs_only_when_asked_and_right_beside_this_build() {
    assert!(!Plan::whole().arms.contains(&Arm::Baseline));
    let plan = Plan::quick().with(&[Arm::Learned], &[Load::Find], &[]);
    let arms = plan.with_baseline().legs().into_iter().map(|leg| leg.arm);
    assert_eq!(
        arms.take(4).collect::<Vec<_>>(),
        [Arm::Default, Arm::Rules, Arm::Baseline, Arm::Learned]
    );
}

#[test]
fn a_whole_run_ends_with_the_worst_cases_and_a_subset_has_none() {
    assert!(Plan::whole().with(&[], &[], &[]).has_worst_case);
    assert!(!Plan::whole().with(&[], &[Load::Find], &[]).has_worst_case);

    let mut journal = run(&[], &[Load::Find], |_, _| (1.0, 0));
    journal.setup.plan.has_worst_case = true;
    while let Some(waits_ns) = journal.next_worst_case() {
        assert!(!journal.is_complete());
        let finishes = worst_case::Finishes {
            tasks: 2,
            times_s: vec![3.0, 8.0],
            round_robin_s: vec![1.0, 2.0],
        };
        journal
            .worst_cases
            .push(worst_case::WorstCase::new(waits_ns, vec![finishes]));
    }
    assert!(journal.is_complete());
    assert_has_lines(
        &journal,
        &["| E6 | 2 | 5.5 (3.0 to 8.0) | 3.5 (3.0 to 4.0) | 2800000 |"],
    );
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(32))]

    #[test]
    fn an_interrupted_run_keeps_its_whole_heats_and_goes_on_from_there(
        arms in subsequence(Arm::value_variants(), 0..5),
        loads in subsequence(Load::value_variants(), 0..4),
        cut: prop::sample::Index,
    ) {
        let whole = run(&arms, &loads, |leg, _| (1.0 + leg.round as f64, 0));
        let (legs, cut) = (whole.setup.plan.legs(), cut.index(whole.outcomes.len()));
        prop_assert!(whole.pending().is_empty());

        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("journal.json");
        Journal { outcomes: whole.outcomes[..cut].into(), ..whole.clone() }.write(&path).unwrap();
        let mut resumed = Journal::read(&path).unwrap();
        resumed.forget_broken_heat();

        let kept = legs.iter().position(|leg| (leg.round, leg.heat) == (legs[cut].round, legs[cut].heat)).unwrap();
        prop_assert_eq!(&resumed.outcomes, &whole.outcomes[..kept]);
        prop_assert_eq!(resumed.pending(), &legs[kept..]);
        prop_assert!(report(&resumed, folder.path()).is_ok());
    }
}
