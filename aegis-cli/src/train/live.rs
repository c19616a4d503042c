//! `aegis train` on a running host: records, learns, and judges. Each step resumes from its files.

use std::fs::{self, File};
use std::path::Path;
use std::time::{Duration, Instant};

use aegis_daemon::models;
use aegis_feed::{Client, SOCKET_PATH};
use aegis_learn::train::{Training, Verdict};
use aegis_learn::{Model, Recording, Setting};
use anyhow::{Context, Result, anyhow, ensure};
use nix::fcntl::{Flock, FlockArg};

use super::record::{self, Recorder};
use super::{Flags, Interrupt};
use crate::model;

const ROUNDS: usize = 10;
/// In each round, a model decides for at least this long, and this many turns.
const SPELL: Duration = Duration::from_secs(2);
const TURNS_IN_SPELL: usize = 200;
/// The rings show the other model's work for a while after a swap.
const SETTLING: Duration = Duration::from_millis(600);

fn go_on(interrupt: &Interrupt) -> Result<()> {
    ensure!(
        !interrupt.has_come(),
        "interrupted; run `aegis train` again to go on from here"
    );
    Ok(())
}

fn record(path: &Path, setting: &Setting, goal: u64, interrupt: &Interrupt) -> Result<()> {
    if !path.exists() {
        aegis_daemon::storage::write_atomically(path, &Recording::head(setting))?;
    }
    let so_far = Recording::read(path)
        .context("cannot go on from the last training; delete its folder to start afresh")?;
    let count = so_far.transitions.len();
    if count as u64 >= goal {
        return Ok(());
    }
    ensure!(
        so_far.setting.decision() == setting.decision(),
        "{} is of another policy or release, so nothing can be added to it; learn from it with `aegis train --from`, or delete its folder",
        path.display()
    );
    let file = File::options().append(true).open(path)?;
    // A recorder that was killed may have left part of a transition.
    file.set_len(
        (Recording::head(&so_far.setting).len() + count * setting.decision().transition_bytes())
            as u64,
    )?;
    let recorder = Recorder::start()?;
    eprintln!(
        "Recording for {}: {count} of {goal} transitions so far. It learns from floods.",
        setting.collector
    );
    recorder
        .append(file, path, count as u64, goal, interrupt)
        .map(drop)
}

fn learn(recording: &Path, candidate: &Path, flags: &Flags, interrupt: &Interrupt) -> Result<()> {
    let (checkpoint, recording) = (
        recording.with_file_name("checkpoint"),
        Recording::read(recording)?,
    );
    let mut training = Training::new(&recording, flags.seed)?;
    if checkpoint.exists()
        && candidate.exists()
        && let Err(error) = training.resume(&checkpoint)
    {
        eprintln!("Passing over {error}");
    }
    eprintln!(
        "Learning: {} of {} epochs so far.",
        training.epochs(),
        flags.epochs
    );
    super::learn(
        &mut training,
        flags.epochs,
        candidate,
        Some(&checkpoint),
        interrupt,
    )
}

/// The score, under a collector's candidate or under the models in use.
fn spell(recorder: &Recorder, candidate: Option<&str>, interrupt: &Interrupt) -> Result<f32> {
    recorder.daemon.judge(candidate)?;
    std::thread::sleep(SETTLING);
    recorder.next_batch()?;
    let (began, mut seen) = (Instant::now(), Vec::new());
    while began.elapsed() < SPELL || seen.len() < TURNS_IN_SPELL {
        go_on(interrupt)?;
        seen.extend(recorder.next_batch()?);
    }
    Ok(aegis_learn::score(&seen))
}

fn judge(collector: &str, interrupt: &Interrupt) -> Result<Verdict> {
    let recorder = Recorder::start()?;
    eprintln!("Judging: the two models take turns, for {ROUNDS} rounds. This needs floods too.");
    let mut rounds = Vec::new();
    for round in 1..=ROUNDS {
        let mut rewards = [0.0; 2];
        // Each goes first in turn, so that a load that rises or falls favours neither.
        for arm in [round % 2, 1 - round % 2] {
            rewards[arm] = spell(&recorder, [None, Some(collector)][arm], interrupt)?;
        }
        eprintln!(
            "round {round:2}: the current model earns {:.4}, and the new one {:.4}",
            rewards[0], rewards[1]
        );
        rounds.push(rewards);
    }
    Ok(Verdict::of(&rounds))
}

pub(super) fn train(flags: &Flags, interrupt: &Interrupt) -> Result<()> {
    let setting = record::setting(&Client::connect(SOCKET_PATH)?, flags.collector.as_deref())?;
    let candidate = models::candidate_path(&setting.collector);
    let folder = candidate.parent().context("the model has no folder")?;
    let opened = fs::create_dir_all(folder).and_then(|()| File::open(folder));
    let opened = opened.with_context(|| format!("cannot make {}", folder.display()))?;
    let _lock = Flock::lock(opened, FlockArg::LockExclusiveNonblock)
        .map_err(|_| anyhow!("another `aegis train` is running already; stop it first"))?;

    let recording = folder.join("recording");
    if !Model::read(&candidate).is_ok_and(|model| model.origin.epochs >= flags.epochs) {
        record(&recording, &setting, flags.transitions, interrupt)?;
        go_on(interrupt)?;
        learn(&recording, &candidate, flags, interrupt)?;
        go_on(interrupt)?;
    }
    let verdict = judge(&setting.collector, interrupt)?;
    let Verdict {
        current,
        candidate: new,
        error,
    } = verdict;
    let outcome = match verdict.candidate_wins() {
        true => "The new model is better",
        false => "The current model stays",
    };
    let text = format!(
        "{outcome}: the new one earns {new:.4} against {current:.4}, give or take {:.4}.\n",
        2.0 * error
    );
    crate::output::print(false, &(), text)?;
    if verdict.candidate_wins() {
        model::load(&candidate)?;
    }

    let last = folder.with_extension("last");
    // There is none after a first training, and the renaming says if one is in the way.
    let _ = fs::remove_dir_all(&last);
    fs::rename(folder, &last).with_context(|| format!("cannot move {} aside", folder.display()))?;
    eprintln!("The recording and the new model are in {}.", last.display());
    Ok(())
}
