//! The learned policy: its models, and recording for them.

use std::fs;

use aegis_feed::status::Health;
use aegis_learn::features::{AVAILABILITY, EVENT_RATE, MAX, STEPS_IN_DOUBLING};
use aegis_learn::{Decision, Outcome, Recording, Transition};
use aegis_rig::models::{STORED_MODEL, constant, passing, untrained};
use aegis_rig::{Child, Collector, Daemon, Flood, Trial};
use nix::sys::signal::Signal;

use crate::common::*;

#[test]
fn models_swap_in_a_flood_with_no_loss_and_a_bad_one_is_refused_by_name() {
    let collector = Collector::standin(&[]).unwrap();
    assert_control_loses(&collector, quick_flood);
    let daemon = Daemon::with_policy("learned", &collector).unwrap();
    let (trial, flood) = (
        Trial::begin(&collector).unwrap(),
        Flood::endless(16).start().unwrap(),
    );

    // Each of these picks one queue, which shows in the turns.
    for (collector, action) in [("sysdig", 3), ("aegis-rig", 1), ("aegis-rig", 2)] {
        let mut model = constant(action);
        model.setting.collector = collector.into();
        fs::write("/tmp/new.model", model.to_bytes()).unwrap();
        let turns = daemon.status().unwrap().queues[action - 1].turns;
        let loaded = aegis(&["model", "load", "/tmp/new.model"])
            .output()
            .unwrap();
        assert!(loaded.stdout.ends_with(b"it is in use.\n"), "{loaded:?}");
        let status = daemon
            .status_when("its queue", |status| {
                status.queues[action - 1].turns > turns + 100
            })
            .unwrap();
        assert_eq!(status.feeds[0].model.as_deref(), Some(collector));
    }
    let kept = fs::read(STORED_MODEL).unwrap();
    fs::write("/tmp/cut.model", &kept[..kept.len() / 2]).unwrap();
    assert!(
        complaint(&["model", "load", "/tmp/cut.model"])
            .contains("/tmp/cut.model: the model is truncated")
    );
    assert_eq!(fs::read(STORED_MODEL).unwrap(), kept);
    drop(flood);
    assert_lossless(&daemon, trial.end().unwrap());
    daemon.stop().unwrap();

    // A restart finds the stored models, and passes over one that has gone bad.
    aegis_daemon::storage::write_atomically(STORED_MODEL.as_ref(), &kept[..kept.len() / 2])
        .unwrap();
    let daemon = Daemon::with_policy("learned", &collector).unwrap();
    assert_eq!(
        daemon.status().unwrap().feeds[0].model.as_deref(),
        Some("aegis-rig")
    );
    assert!(
        daemon
            .stop()
            .unwrap()
            .contains("sysdig.model: the model is truncated")
    );
    fs::remove_dir_all(aegis_daemon::models::FOLDER).unwrap();
}

#[test]
fn no_model_of_passes_loses_an_event_or_keeps_a_flood_from_its_end() {
    let collector = Collector::standin(&[]).unwrap();
    assert_control_loses(&collector, quick_flood);
    let daemon = Daemon::with_policy("learned", &collector).unwrap();
    for model in [passing(true), untrained(1)] {
        fs::write("/tmp/new.model", model.to_bytes()).unwrap();
        output_of(&mut aegis(&["model", "load", "/tmp/new.model"]));
        let asked = daemon.status().unwrap().inferences;
        assert!(assert_lossless(&daemon, quick_flood(&collector)).inferences > asked);
    }
    daemon.stop().unwrap();
    let log = Daemon::with_policy("paper", &collector)
        .unwrap()
        .stop()
        .unwrap();
    assert!(log.contains("decides on passes"), "{log}");
    fs::remove_file(STORED_MODEL).unwrap();
}

/// Records a flood under a policy, with no loss.
fn recording_under(policy: &str) -> Recording {
    let collector = Collector::standin(&[]).unwrap();
    assert_control_loses(&collector, quick_flood);
    let path = format!("/tmp/{policy}.recording");
    let record = ["train", "--record", &path];
    let rules = Daemon::with_policy("rules", &collector).unwrap();
    assert!(complaint(&record).contains("--policy learned"));
    rules.stop().unwrap();

    let daemon = Daemon::with_policy(policy, &collector).unwrap();
    let mut recorder = Child::spawn(&mut aegis(&record)).unwrap();
    recorder.wait_for_output("Recording").unwrap();
    assert!(complaint(&["train", "--record", "/tmp/other"]).contains("already"));
    assert_lossless(
        &daemon,
        Trial::of(&collector, &Flood::of_processes(16, 3000)).unwrap(),
    );
    recorder.signal(Signal::SIGINT).unwrap();
    recorder.finish().unwrap();
    daemon
        .status_when("exploring to end", |status| !status.recording)
        .unwrap();
    assert!(complaint(&record).contains("File exists"));
    Recording::read(path.as_ref()).unwrap()
}

#[test]
fn recording_tries_passes_and_a_pass_spares_a_task_its_wait() {
    let Recording {
        setting,
        transitions,
    } = recording_under("learned");
    assert_eq!(setting.decision(), Decision::Pass);
    let [after_pass, after_wait] = [0, 1].map(|action| {
        let delay = |it: &Transition| match it.outcome {
            Outcome::Pass(times) if it.action == action => Some(times.delay),
            _ => None,
        };
        let mut delays = Vec::from_iter(transitions.iter().filter_map(delay));
        delays.sort_unstable();
        delays[delays.len() / 2]
    });
    assert!(after_pass < after_wait, "{after_pass} and {after_wait}");
}

#[test]
fn recording_explores_every_queue_under_the_paper_policy() {
    let Recording {
        setting,
        transitions,
    } = recording_under("paper");
    assert_eq!(setting.waits_ns, [1_000_000, 4_000_000, 16_000_000]);
    assert!((0..4).all(|action| transitions.iter().any(|it| it.action == action)));
    // Four of these tasks outrun the consumer, so each has well over an eighth of its rate.
    let most = |count: usize, of: usize| count * 2 > of;
    assert!(most(
        transitions
            .iter()
            .filter(|it| it.before[EVENT_RATE] > MAX / 2 - 3 * STEPS_IN_DOUBLING)
            .count(),
        transitions.len()
    ));
    // The guard holds one only where there is little room.
    assert!(
        transitions
            .iter()
            .filter(|it| it.outcome == Outcome::Turn { was_held: true })
            .all(|it| it.after[AVAILABILITY] < MAX / 2)
    );
}

#[test]
fn without_the_delta_function_the_network_is_asked_at_every_turn() {
    let collector = Collector::standin(&[]).unwrap();
    for delta in [true, false] {
        let daemon = Daemon::with_config(&format!("policy = 'learned'\ndelta = {delta}")).unwrap();
        let _flood = Flood::endless(16).start().unwrap();
        daemon.feed_when(&collector, Health::Healthy).unwrap();
        let status = daemon
            .status_when("many turns", |it| it.inferences + it.inferences_saved > 500)
            .unwrap();
        assert_eq!(status.inferences_saved > 0, delta, "{status:#?}");
    }
}
