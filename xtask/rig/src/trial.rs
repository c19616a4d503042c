//! One load beside a collector, and what the collector lost of it.

use std::collections::HashSet;
use std::fmt;
use std::fs::{self, File};
use std::time::{Duration, Instant};

use anyhow::Result;
use tempfile::TempDir;

use crate::collector::{Collector, Counts};
use crate::flood::{self, Flood};

/// How often a bystander opens a canary of its own during a flood.
const CANARY_PERIOD: Duration = Duration::from_millis(100);
/// How long a collector may take to print what it has read.
const OUTPUT_LAG: Duration = Duration::from_secs(2);

/// What a collector made of a load.
#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    /// What its counters rose by.
    pub counts: Counts,
    /// How many canaries were opened, if it prints them.
    pub canaries: usize,
    /// How many of those it did not print.
    pub missing: usize,
    /// Until it had drained.
    pub time: Duration,
}

impl Outcome {
    /// There were events, and none was dropped, and no canary is missing.
    pub fn is_lossless(&self) -> bool {
        self.counts.events > 0 && self.counts.drops == 0 && self.missing == 0
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Counts { events, drops } = self.counts;
        let percent = 100.0 * drops as f64 / events.max(1) as f64;
        write!(out, "{drops} of {events} events dropped ({percent:.1}%)")?;
        if self.canaries > 0 {
            write!(
                out,
                ", {} of {} canaries missing",
                self.missing, self.canaries
            )?;
        }
        write!(out, ", in {:.1} s", self.time.as_secs_f64())
    }
}

/// A load in progress.
pub struct Trial<'a> {
    collector: &'a Collector,
    canaries: TempDir,
    opened: u32,
    before: Counts,
    began: Instant,
}

impl<'a> Trial<'a> {
    /// Starts counting, with the rings empty.
    pub fn begin(collector: &'a Collector) -> Result<Self> {
        collector.drain()?;
        Ok(Self {
            collector,
            canaries: flood::open_directory()?,
            opened: 0,
            before: collector.counts()?,
            began: Instant::now(),
        })
    }

    /// A trial of one flood.
    pub fn of(collector: &'a Collector, flood: &Flood) -> Result<Outcome> {
        let mut trial = Self::begin(collector)?;
        trial.flood(flood)?;
        trial.end()
    }

    fn open_canary(&mut self) -> Result<()> {
        self.opened += 1;
        File::create(
            self.canaries
                .path()
                .join(format!("canary-bystander-{}", self.opened)),
        )?;
        std::thread::sleep(CANARY_PERIOD);
        Ok(())
    }

    /// Opens canaries for a while, beside whatever is running.
    pub fn stand_by(&mut self, time: Duration) -> Result<()> {
        let began = Instant::now();
        while began.elapsed() < time {
            self.open_canary()?;
        }
        Ok(())
    }

    /// Runs a flood to its end, and opens canaries beside it.
    pub fn flood(&mut self, flood: &Flood) -> Result<()> {
        let own = self.canaries.path().join(self.opened.to_string());
        fs::rename(flood::open_directory()?.keep(), &own)?;
        let mut child = Flood {
            canaries: Some(own),
            ..flood.clone()
        }
        .start()?;
        loop {
            self.open_canary()?;
            if !child.is_running()? {
                return child.finish();
            }
        }
    }

    fn opened_canaries(&self) -> Result<Vec<String>> {
        let (mut paths, mut directories) = (Vec::new(), vec![self.canaries.path().to_owned()]);
        while let Some(directory) = directories.pop() {
            for entry in fs::read_dir(directory)? {
                let entry = entry?;
                match entry.file_type()?.is_dir() {
                    true => directories.push(entry.path()),
                    false => paths.push(entry.path().to_string_lossy().into_owned()),
                }
            }
        }
        Ok(paths)
    }

    /// Waits for the collector to drain, and looks for every canary in its output.
    pub fn end(self) -> Result<Outcome> {
        self.collector.drain()?;
        let (time, counts) = (
            self.began.elapsed(),
            self.collector.counts()?.since(self.before),
        );
        let canaries = match self.collector.prints_canaries {
            true => self.opened_canaries()?,
            false => Vec::new(),
        };
        let mut missing = self.unprinted(&canaries)?;
        // Falco prints from another thread, a moment after it has read an event.
        if counts.drops == 0 && !missing.is_empty() {
            println!("    not printed when the rings were empty: {missing:?}");
            std::thread::sleep(OUTPUT_LAG);
            missing = self.unprinted(&canaries)?;
        }
        Ok(Outcome {
            counts,
            canaries: canaries.len(),
            missing: missing.len(),
            time,
        })
    }

    fn unprinted<'c>(&self, canaries: &'c [String]) -> Result<Vec<&'c String>> {
        let output = self.collector.child.output()?;
        let printed: HashSet<&str> = output.split_whitespace().collect();
        Ok(canaries
            .iter()
            .filter(|path| !printed.contains(path.as_str()))
            .collect())
    }
}
