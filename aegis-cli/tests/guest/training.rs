//! `aegis train` on a live host.

use std::fs;

use aegis_daemon::models::candidate_path;
use aegis_learn::{Model, Recording};
use aegis_rig::models::{STORED_MODEL, constant, with_model};
use aegis_rig::{Child, Collector, Daemon, Flood, Trial};
use nix::sys::signal::Signal;

use crate::common::*;

fn train(flags: &[&str]) -> Child {
    Child::spawn(aegis(&["train"]).args(flags)).unwrap()
}

/// Presses Ctrl-C once it has printed `text`, and returns all that it has printed.
fn interrupted_at(text: &str, mut trainer: Child) -> String {
    trainer.wait_for_output(text).unwrap();
    trainer.signal(Signal::SIGINT).unwrap();
    assert_eq!(trainer.wait().unwrap().code(), Some(1));
    let output = trainer.output().unwrap();
    assert!(output.contains("again to go on"), "{output}");
    output
}

#[test]
fn training_resumes_after_each_interrupt_and_loses_no_event() {
    let collector = Collector::standin(&[]).unwrap();
    assert_control_loses(&collector, quick_flood);
    let daemon = Daemon::with_policy("learned", &collector).unwrap();
    let (trial, flood) = (
        Trial::begin(&collector).unwrap(),
        Flood::endless(8).start().unwrap(),
    );
    let candidate = candidate_path("sysdig");

    interrupted_at(" transitions\n", train(&["--transitions=10000000"]));
    let count = Recording::read(&candidate.with_file_name("recording"))
        .unwrap()
        .transitions
        .len();
    let goal = format!("--transitions={}", count + 1000);
    let output = interrupted_at("INT4", train(&[&goal]));
    assert!(
        output.contains(&format!(": {count} of {} transitions", count + 1000)),
        "{output}"
    );
    drop(flood);
    assert_lossless(&daemon, trial.end().unwrap());

    let output = interrupted_at("Judging", train(&[&goal, "--epochs=2"]));
    assert!(
        output.contains("Learning: 1 of 2 epochs") && !output.contains("Recording"),
        "{output}"
    );
    assert_eq!(Model::read(&candidate).unwrap().origin.epochs, 2);
    assert!(!fs::exists(STORED_MODEL).unwrap());
    fs::remove_dir_all(candidate.parent().unwrap()).unwrap();
}

#[test]
fn a_model_is_installed_only_if_it_beats_the_current_one() {
    let collector = Collector::standin(&[]).unwrap();
    let shipped = Model::from_bytes("", include_bytes!("../../../models/sysdig.model")).unwrap();
    // It leaves everything to the guard.
    let mut idle = constant(0);
    idle.origin.epochs = 1;
    with_model(&idle, || {
        let (_daemon, _flood) = (
            Daemon::with_policy("paper", &collector)?,
            Flood::endless(8).start()?,
        );
        for (candidate, outcome) in [
            (&shipped, "The new model is better"),
            (&idle, "The current model stays"),
        ] {
            aegis_daemon::storage::write_atomically(
                &candidate_path("sysdig"),
                &candidate.to_bytes(),
            )?;
            let mut trainer = train(&["--epochs=1"]);
            trainer.finish()?;
            println!("\n    {}", lines_with(&trainer, "give or take")[0]);
            assert!(trainer.output()?.contains(outcome));
            assert_eq!(Model::read(STORED_MODEL.as_ref())?, shipped);
        }
        Ok(())
    })
    .unwrap();
}
