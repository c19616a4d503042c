//! What holds under every policy, and what passes gain. The times are simulated, so no test depends on this machine's speed.

use std::time::Duration;

use aegis_learn::{Decision, Model, Network};
use aegis_sim::train::untrained;
use aegis_sim::{Figures, Mix, Policy, Role, Tuning, simulate, simulate_all};
use rand::SeedableRng;

fn built_in() -> Model {
    Model::from_bytes("", include_bytes!("../../../models/passes.model")).unwrap()
}

fn passing(all: bool) -> Model {
    untrained(Network::constant((!all).into()), Decision::Pass)
}

fn rules() -> Policy {
    Policy::Rules(Tuning::default())
}

fn mix(cpus: u32, name: &str) -> Mix {
    let mixes = Mix::for_judging(Some(cpus)).unwrap();
    mixes.into_iter().find(|mix| mix.name == name).unwrap()
}

/// The geometric mean of the services', over several seeds, in milliseconds.
fn p99_ms(mix: &Mix, policy: &Policy) -> f64 {
    aegis_sim::mean_p99_ms(&simulate_all(&vec![mix.clone(); 6], policy, 0).unwrap())
}

#[test]
fn a_seed_gives_the_same_figures_and_another_seed_others() {
    let (mix, policy) = (Mix::for_training(1).unwrap(), Policy::Exploring(built_in()));
    let [first, again, other] = [1, 1, 2].map(|seed| simulate(&mix, &policy, seed).unwrap());
    assert!(first == again && first != other && !first.transitions.is_empty());
}

#[test]
fn no_model_loses_an_event_or_starves_a_task() {
    let mut mixes = Vec::from_iter((2000..2012).map(|seed| Mix::for_training(seed).unwrap()));
    mixes.push(mix(256, "64 threads"));
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    let networks = (0..4)
        .map(Network::constant)
        .chain((0..3).map(|_| Network::random(&mut rng)));
    for network in Vec::from_iter(networks) {
        for decision in Decision::ALL {
            let policy = Policy::Learned(untrained(network.clone(), decision));
            for (mix, figures) in mixes.iter().zip(simulate_all(&mixes, &policy, 0).unwrap()) {
                // The bound is four times `max_wait`, which is longer than most of these last.
                let is_live = figures.longest_wait < Duration::from_secs(4)
                    && mix.flood_calls(&figures.calls) > 0;
                assert!(
                    figures.dropped == 0 && is_live,
                    "{}, {decision:?}: {figures:?}",
                    mix.name
                );
            }
        }
    }
}

#[test]
fn a_service_in_the_floods_own_cgroup_passes_by_the_rules_also_beside_a_model_from_the_first_release()
 {
    let bytes = include_bytes!("../../../aegis-cli/tests/released/c53cff0/sysdig.model");
    let mix = mix(16, "64 threads");
    let without = p99_ms(&mix, &Policy::Learned(passing(false)));
    for policy in [
        rules(),
        Policy::Learned(Model::from_bytes("", bytes).unwrap()),
    ] {
        let with = p99_ms(&mix, &policy);
        assert!(10.0 * with < without, "{with} and {without}");
    }
}

#[test]
fn the_built_in_model_passes_a_service_that_it_has_not_seen() {
    let mix = Mix::for_judging(None).unwrap().remove(2);
    let [with, without] =
        [built_in(), passing(false)].map(|model| p99_ms(&mix, &Policy::Learned(model)));
    assert!(10.0 * with < without, "{with} and {without}");
}

#[test]
fn a_service_in_a_cgroup_of_its_own_keeps_its_pace_however_many_rings_a_flood_fills() {
    for cpus in [2, 32, 256] {
        let p99_ms = p99_ms(&mix(cpus, "64 threads, apart"), &rules());
        assert!(p99_ms < 50.0, "{cpus} CPUs: {p99_ms}");
    }
}

#[test]
fn a_tenant_that_imitates_a_service_leaves_another_flood_most_of_its_share() {
    let mut both = mix(4, "64 imitators");
    both.loads.extend(mix(4, "64 threads").loads);
    both.loads.retain(|load| load.role == Role::Flood);
    let both = Mix {
        warm_up: 3 * both.warm_up,
        window: 3 * both.window,
        ..both.clone().apart()
    };
    for policy in [
        rules(),
        Policy::Learned(built_in()),
        Policy::Learned(passing(true)),
    ] {
        let calls = simulate(&both, &policy, 1).unwrap().calls;
        assert!(8 * calls[1] > 3 * (calls[0] + calls[1]), "{calls:?}");
    }
}

#[test]
fn the_built_in_model_scores_higher_than_one_that_never_passes() {
    let mixes = Vec::from_iter((3000..3030).map(|seed| Mix::for_training(seed).unwrap()));
    let earned = |model: Model| {
        let figures: Vec<Figures> = simulate_all(&mixes, &Policy::Exploring(model), 1).unwrap();
        aegis_learn::score(&Vec::from_iter(
            figures.into_iter().flat_map(|it| it.transitions),
        ))
    };
    let [ours, none] = [built_in(), passing(false)].map(earned);
    assert!(ours > none, "{ours} and {none}");
}
