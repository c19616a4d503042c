//! The learned policy: its models, and recording for them.

use std::fs;

use aegis_feed::status::Health;
use aegis_learn::Recording;
use aegis_learn::features::{AVAILABILITY, EVENT_RATE, MAX, STEPS_IN_DOUBLING};
use aegis_rig::policies::{STORED_MODEL, constant};
use aegis_rig::{Child, Collector, Daemon, Flood, Trial};
use nix::sys::signal::Signal;

use crate::common::*;

#[test]
fn models_swap_in_a_flood_with_no_loss_and_a_bad_one_is_refused_by_name() {
    let collector = Collector::standin(&[]).unwrap();
    assert_control_loses(&collector, quick_flood);
    let daemon = Daemon::beside(&collector).unwrap();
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
    let daemon = Daemon::beside(&collector).unwrap();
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
fn recording_explores_every_queue_and_loses_no_event() {
    let collector = Collector::standin(&[]).unwrap();
    assert_control_loses(&collector, quick_flood);
    let record = ["train", "--record", "/tmp/recording"];
    let rules = Daemon::with_policy("rules", &collector).unwrap();
    assert!(complaint(&record).contains("--policy learned"));
    rules.stop().unwrap();

    let daemon = Daemon::beside(&collector).unwrap();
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

    let Recording {
        setting,
        transitions,
    } = Recording::read("/tmp/recording".as_ref()).unwrap();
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
            .filter(|it| it.was_held)
            .all(|it| it.after[AVAILABILITY] < MAX / 2)
    );
}

#[test]
fn without_the_delta_function_the_network_is_asked_at_every_turn() {
    let collector = Collector::standin(&[]).unwrap();
    for delta in [true, false] {
        let daemon = Daemon::with_config(&format!("delta = {delta}")).unwrap();
        let _flood = Flood::endless(16).start().unwrap();
        daemon.feed_when(&collector, Health::Healthy).unwrap();
        let status = daemon
            .status_when("many turns", |it| it.inferences + it.inferences_saved > 500)
            .unwrap();
        assert_eq!(status.inferences_saved > 0, delta, "{status:#?}");
    }
}
