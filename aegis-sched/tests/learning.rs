//! The features, the delta function and the network, run as BPF on this machine's own kernel.

mod learning_probe;

use aegis_learn::Network;
use aegis_learn::features::Features;
use learning_probe::{Probe, run, types};
use rand::{Rng, SeedableRng};

const US: u64 = 1000;
const MS: u64 = 1000 * US;

fn assert_agrees(probe: &mut Probe, network: &Network, inputs: impl Iterator<Item = Features>) {
    probe.set_network(network);
    for features in inputs {
        probe.data().features.of = features;
        let action = run(&probe.0.progs.infer) as usize;
        assert_eq!(
            (probe.data().scores.of, action),
            (network.scores(&features), network.action(&features))
        );
    }
}

#[test]
fn the_kernel_and_the_reference_agree_exactly_on_100_000_inputs() {
    let (mut probe, mut rng) = (Probe::load(), rand_chacha::ChaCha8Rng::seed_from_u64(1));
    for _ in 0..100 {
        let network = Network::random(&mut rng);
        let inputs = (0..1000).map(|_| std::array::from_fn(|_| rng.gen_range(0..=128)));
        assert_agrees(&mut probe, &network, inputs);
    }
}

#[test]
fn no_lane_overflows_at_the_ends_of_every_range() {
    let mut probe = Probe::load();
    for network in Network::extremes() {
        assert_agrees(&mut probe, &network, [[0; 11], [128; 11]].into_iter());
    }
}

#[test]
fn a_doubling_is_eight_steps_up_to_128() {
    let mut probe = Probe::load();
    for value in (0..70_000).chain([u64::MAX]) {
        probe.data().value = value;
        let (steps, exact) = (
            f64::from(run(&probe.0.progs.scale)),
            8.0 * (value.clamp(1, 1 << 16) as f64).log2(),
        );
        assert!(steps <= exact && exact - steps < 1.7, "{value}: {steps}");
        assert!(!value.is_power_of_two() || steps == exact);
    }
}

/// A task that runs for `run_ns` in every `period_ns`, 128 times. Returns a feature, by name.
fn after(run_ns: u64, period_ns: u64, each: impl Fn(&mut types::bss, u64)) -> impl Fn(&str) -> u8 {
    let mut probe = Probe::load();
    probe.data().rings.drain_bytes_per_s = 10_000_000;
    for round in 1..=128 {
        let data = probe.data();
        (data.value, data.now) = (run_ns, round * period_ns);
        each(data, round);
        run(&probe.0.progs.stop);
    }
    let features = probe.data().features.of;
    move |name| {
        features[aegis_learn::Decision::Queue
            .features()
            .iter()
            .position(|&it| it == name)
            .unwrap()]
    }
}

#[test]
fn a_task_that_computes_has_only_runtime_and_room() {
    let feature = after(4 * MS, 4 * MS, |_, _| {});
    assert_eq!(
        aegis_learn::Decision::Queue.features().map(&feature),
        [64, 0, 0, 0, 0, 0, 0, 0, 0, 0, 128]
    );
    assert_eq!(after(9 * MS, 9 * MS, |_, _| {})("runtime"), 128);
}

#[test]
fn a_server_shows_how_often_it_sleeps_waits_wakes_and_stops() {
    // It sleeps 4096 times for each second on a CPU, is woken 256 times a second, and wakes another 64 times.
    let feature = after(1000 * MS / 4096, 1000 * MS / 256, |data, round| {
        (data.sleeps, data.wakes) = (1, u32::from(round % 4 == 0));
    });
    // Thirteen runs fill a slice, and the 128th is the twelfth of its own.
    assert_eq!(
        ["nvcsw", "wait_freq", "wake_freq", "nr_stop"].map(feature),
        [96, 64, 48, 28]
    );
}

#[test]
fn a_rate_falls_once_the_task_stops_doing_it() {
    let feature = after(MS, MS, |data, round| data.wakes = u32::from(round <= 3));
    assert_eq!(feature("wake_freq"), 24);
}

#[test]
fn a_flooder_shows_its_queue_its_rate_and_the_rings_relative_to_the_drain() {
    let with_drain = |drain: u64| {
        let feature = after(MS, 4 * MS, |data, _| {
            (data.behaviour.idle_ns, data.behaviour.action) = (3 * MS, 2);
            data.rings = types::provenance {
                task_bytes_per_s: 4 * drain,
                drain_bytes_per_s: drain,
                // 102.4 ms of the consumer's work.
                backlog_bytes: drain / 10_000 * 1024,
                pressure: 192,
                is_held: 0,
            };
        });
        [
            "nr_idle",
            "prio",
            "nr_event",
            "nr_drop",
            "latency",
            "availability",
        ]
        .map(feature)
    };
    assert_eq!(
        [10_000_000, 900_000_000].map(with_drain),
        [[24, 64, 80, 0, 80, 32]; 2]
    );
}

#[test]
fn turns_that_the_guard_ends_count_as_drops() {
    let held_from = |first: u64| {
        after(MS, MS, |data, round| {
            data.rings.is_held = u32::from(round >= first)
        })("nr_drop")
    };
    assert_eq!([1, 128, 129].map(held_from), [127, 32, 0]);
}

#[test]
fn the_delta_function_skips_a_steady_task_unless_the_rings_or_the_model_change() {
    let mut probe = Probe::load();
    let steady = types::likeness {
        demand: 0,
        sleeps_per_s: 0,
        bytes_per_s: 1000,
        availability: 64,
        model: 16,
    };
    for (before, is_skipped) in [
        (steady, true),
        (
            types::likeness {
                bytes_per_s: 751,
                availability: 71,
                ..steady
            },
            true,
        ),
        (
            types::likeness {
                bytes_per_s: 1249,
                ..steady
            },
            true,
        ),
        (
            types::likeness {
                bytes_per_s: 750,
                ..steady
            },
            false,
        ),
        (
            types::likeness {
                bytes_per_s: 1250,
                ..steady
            },
            false,
        ),
        (
            types::likeness {
                sleeps_per_s: 1,
                ..steady
            },
            false,
        ),
        (
            types::likeness {
                availability: 72,
                ..steady
            },
            false,
        ),
        (
            types::likeness {
                model: 32,
                ..steady
            },
            false,
        ),
    ] {
        probe.data().likenesses = [before, steady];
        assert_eq!(run(&probe.0.progs.alike) == 1, is_skipped, "{before:?}");
    }
}
