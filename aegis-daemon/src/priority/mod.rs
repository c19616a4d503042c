//! Gives a consumer its CPU while it is behind, and puts back what that has changed.
//!
//! Each change goes in a journal before it is made, so that anyone can undo it after a crash.

mod boost;
mod choice;
mod knob;
mod policy;

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::{Duration, Instant};

use aegis_guard::NamedProducer;
use anyhow::{Context, Result};
use nix::unistd::{getpid, getsid};
use procfs::process::Process;
use serde::{Deserialize, Serialize};
use tracing::warn;

use crate::{cgroups, storage};
pub(crate) use boost::Boost;
pub(crate) use choice::cpu_limit;
use choice::{Flooder, Situation};
pub(crate) use knob::renew_weight;
use knob::{Knob, Thread};

/// It goes with a reboot, as do the changes.
const JOURNAL_PATH: &str = "/run/aegis/raised.json";
/// How often to look for new threads. Each look makes events for a consumer that is behind.
const REVIEW_PERIOD: Duration = Duration::from_secs(5);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Change {
    knob: Knob,
    before: i32,
}

/// What has gone needs no change.
fn unless_gone(outcome: io::Result<()>) -> io::Result<()> {
    outcome.or_else(|error| {
        let has_gone =
            error.kind() == ErrorKind::NotFound || error.raw_os_error() == Some(nix::libc::ESRCH);
        if has_gone { Ok(()) } else { Err(error) }
    })
}

impl Change {
    /// A value that someone else has set since is left.
    fn undo(&self) -> Result<()> {
        if self.knob.read() != Some(self.knob.raised()) {
            return Ok(());
        }
        unless_gone(self.knob.write(self.before))
            .with_context(|| format!("cannot put {:?} back to {}", self.knob, self.before))
    }
}

/// Tries them all, the latest first, and returns the first failure.
fn undo_all(changes: &[Change]) -> Result<()> {
    let outcomes: Vec<_> = changes.iter().rev().map(Change::undo).collect();
    outcomes.into_iter().collect()
}

fn read_journal() -> Result<Vec<Change>> {
    match fs::read(JOURNAL_PATH) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        bytes => bytes
            .and_then(|bytes| Ok(serde_json::from_slice(&bytes)?))
            .with_context(|| format!("cannot read {JOURNAL_PATH}")),
    }
}

/// Undoes what a daemon has changed, whether it has died, is stuck, or runs. Only a daemon writes the journal.
pub fn restore() -> Result<()> {
    undo_all(&read_journal()?)
}

/// Has the calling thread, and those that it starts, go ahead of a flood.
pub(crate) fn raise_daemon() {
    if let Err(error) = knob::set_nice(0, knob::LEAST_NICE) {
        warn!(
            "cannot raise a priority ({error}), so a flood will starve the consumer; give Aegis CAP_SYS_NICE"
        );
    }
    // In the root cgroup a whole session can weigh as one task. The daemon's own ends with it, so needs no journal.
    if getsid(None) == Ok(getpid())
        && let Some(daemon) = Thread::of(getpid().as_raw())
    {
        // A kernel with no autogroups has no such setting.
        let _ = Knob::Autogroup(daemon).write(knob::LEAST_NICE);
    }
}

/// For every thread of these processes: [`renew_weight`].
pub(crate) fn renew_weights(pids: impl IntoIterator<Item = u32>) {
    let threads = |pid: u32| Process::new(pid as i32).and_then(|it| it.tasks()).ok();
    let threads = pids.into_iter().filter_map(threads).flatten().flatten();
    threads.for_each(|thread| renew_weight(thread.tid));
}

/// Whether any thread of a process goes ahead of every ordinary task.
pub(crate) fn has_real_time_thread(pid: u32) -> bool {
    let threads = fs::read_dir(format!("/proc/{pid}/task"))
        .into_iter()
        .flatten();
    let mut ids = threads.filter_map(|thread| thread.ok()?.file_name().to_str()?.parse().ok());
    ids.any(policy::is_real_time)
}

/// Dropping it puts everything back.
pub(crate) struct Priorities {
    changes: Vec<Change>,
    /// The processes that are raised, and the cgroups that flooded when that was decided.
    raised: BTreeSet<u32>,
    flooding: BTreeSet<u64>,
    has_other_scheduler: bool,
    reviewed_at: Option<Instant>,
    has_warned: bool,
}

impl Priorities {
    /// Takes over what an earlier daemon has left raised.
    pub fn start() -> Self {
        let journal = read_journal().inspect_err(|error| warn!("{error:#}"));
        Self {
            changes: journal.unwrap_or_default(),
            raised: BTreeSet::new(),
            flooding: BTreeSet::new(),
            has_other_scheduler: false,
            reviewed_at: None,
            has_warned: false,
        }
    }

    pub fn is_raised(&self, pid: u32) -> bool {
        self.raised.contains(&pid)
    }

    /// Whether the brake is at work under a sched_ext scheduler that is not Aegis's. For the next [`Self::keep`].
    pub fn set_other_scheduler(&mut self, is_attached: bool) {
        if std::mem::replace(&mut self.has_other_scheduler, is_attached) != is_attached {
            self.reviewed_at = None;
        }
    }

    /// Raises these consumers, and puts back any other.
    pub fn keep(&mut self, pids: BTreeSet<u32>, producers: &[NamedProducer]) {
        let flooding: BTreeSet<u64> = producers.iter().map(|it| it.cgroup_id).collect();
        let is_current = pids == self.raised
            && flooding.is_subset(&self.flooding)
            && self
                .reviewed_at
                .is_some_and(|at| at.elapsed() < REVIEW_PERIOD);
        if is_current || (pids.is_empty() && self.changes.is_empty() && !self.has_other_scheduler) {
            self.raised = pids;
            return;
        }
        let describe =
            |named: &NamedProducer| (named.producer.pid, cgroups::path_of(named.cgroup_id));
        let flooders: Vec<Flooder> = producers.iter().map(describe).collect();
        let situation = Situation {
            flooders: &flooders,
            has_other_scheduler: self.has_other_scheduler,
            raised: self.changes.iter().map(|change| &change.knob).collect(),
        };
        let mut knobs = situation.knobs_of_daemon();
        knobs.extend(
            pids.iter()
                .flat_map(|&pid| situation.knobs_of_consumer(pid)),
        );
        if !pids.is_empty() {
            knobs.extend(situation.weights_of_daemon());
        }
        if let Err(error) = self.raise_only(knobs)
            && !std::mem::replace(&mut self.has_warned, true)
        {
            warn!("a consumer may not get its CPU, or may keep too much: {error:#}");
        }
        (self.raised, self.flooding) = (pids, flooding);
        self.reviewed_at = Some(Instant::now());
    }

    fn raise_only(&mut self, knobs: Vec<Knob>) -> Result<()> {
        let is_unwanted = |change: &mut Change| !knobs.contains(&change.knob);
        let unwanted: Vec<_> = self.changes.extract_if(.., is_unwanted).collect();
        let undone = undo_all(&unwanted);
        let mut to_raise = Vec::new();
        for knob in knobs {
            if let Some(before) = knob.read().filter(|&value| value != knob.raised()) {
                self.changes.retain(|change| change.knob != knob);
                to_raise.push(knob.clone());
                self.changes.push(Change { knob, before });
            }
        }
        if self.changes.is_empty() {
            unless_gone(fs::remove_file(JOURNAL_PATH))?;
        } else if !(to_raise.is_empty() && unwanted.is_empty()) {
            let journal = serde_json::to_vec(&self.changes)?;
            storage::write_atomically(Path::new(JOURNAL_PATH), &journal)?;
        }
        let raise = |knob: &Knob| {
            unless_gone(knob.write(knob.raised())).with_context(|| format!("cannot raise {knob:?}"))
        };
        let outcomes: Vec<_> = to_raise.iter().map(raise).collect();
        outcomes.into_iter().chain([undone]).collect()
    }
}

impl Drop for Priorities {
    fn drop(&mut self) {
        if let Err(error) = self.raise_only(Vec::new()) {
            warn!("{error:#}");
        }
    }
}
