//! What has been measured so far, in a file from which an interrupted run goes on.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::plan::{Leg, Load, Plan};
use crate::worst_case::{SETTINGS, WorstCase};

/// What all the legs of a run share. A run goes on only while this stays the same.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Setup {
    /// What is measured.
    pub plan: Plan,
    /// Where, in words.
    pub machine: String,
    /// A hash of the programs.
    pub build: String,
}

/// One load, run once.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sample {
    /// Which.
    pub load: Load,
    /// An application's time for one run or request, the drain included. Or the latency.
    pub time_s: f64,
    /// From the start until the collector had drained.
    pub elapsed_s: f64,
    /// By the collector's own counter, dropped ones included.
    pub events: u64,
    /// Likewise.
    pub drops: u64,
    /// The consumer's time on a CPU.
    pub consumer_s: f64,
    /// The host's context switches.
    pub switches: u64,
    /// The part of all CPUs' time that was idle.
    pub idle: f64,
    /// When profiled: the part of all CPUs' time in each of Aegis's programs, the daemon too.
    pub profile: BTreeMap<String, f64>,
}

/// A leg that has ended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Outcome {
    /// Which.
    #[serde(flatten)]
    pub leg: Leg,
    /// In the order in which they ran.
    pub samples: Vec<Sample>,
    /// For each load that has no sample, why a rival could not run it.
    pub failures: BTreeMap<Load, String>,
}

/// A run, finished or not.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Journal {
    /// What its legs share.
    pub setup: Setup,
    /// Those that have ended.
    pub outcomes: Vec<Outcome>,
    /// The settings that have been run, in order.
    pub worst_cases: Vec<WorstCase>,
}

impl Journal {
    /// Of a run that has not begun.
    pub fn new(setup: Setup) -> Self {
        Self {
            setup,
            outcomes: Vec::new(),
            worst_cases: Vec::new(),
        }
    }

    /// Reads its file.
    pub fn read(path: &Path) -> Result<Self> {
        let read = || anyhow::Ok(serde_json::from_slice(&fs::read(path)?)?);
        read().with_context(|| format!("cannot read the journal {}", path.display()))
    }

    /// Replaces its file whole, so that an interruption loses only the leg in progress.
    pub fn write(&self, path: &Path) -> Result<()> {
        let draft = path.with_extension("new");
        let write = || {
            let mut file = File::create(&draft)?;
            file.write_all(&serde_json::to_vec(self)?)?;
            file.sync_all()?;
            anyhow::Ok(fs::rename(&draft, path)?)
        };
        write().with_context(|| format!("cannot write the journal {}", path.display()))
    }

    /// The legs that are still to run, in order.
    pub fn pending(&self) -> Vec<Leg> {
        let mut legs = self.setup.plan.legs();
        legs.retain(|&leg| self.outcomes.iter().all(|outcome| outcome.leg != leg));
        legs
    }

    /// The waiting times of the next worst case that is still to run.
    pub fn next_worst_case(&self) -> Option<&'static [u64]> {
        let next = SETTINGS.get(self.worst_cases.len()).copied();
        next.filter(|_| self.setup.plan.has_worst_case)
    }

    /// Whether nothing is still to run.
    pub fn is_complete(&self) -> bool {
        self.pending().is_empty() && self.next_worst_case().is_none()
    }

    /// Forgets a heat that was interrupted: a ratio must be of arms that ran one after the other.
    pub fn forget_broken_heat(&mut self) {
        if let Some(&next) = self.pending().first() {
            self.outcomes
                .retain(|outcome| !outcome.leg.is_in_heat_of(next));
        }
    }
}
