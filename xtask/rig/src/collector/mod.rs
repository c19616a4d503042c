//! A running collector, and its own account of what it has lost.

mod start;

use std::fs::{self, File};
use std::time::Duration;

use aegis_feed::Process;
use anyhow::{Context, Result};
use libbpf_rs::{MapCore, MapFlags, MapHandle, MapType};
use nix::sys::signal::kill;
use nix::unistd::Pid;

use crate::child::Child;
use crate::ring::Ring;
use crate::wait::{POLL_PERIOD, poll, wait_for};
pub use start::{EAUDIT_HOME, PAPER_RING_BYTES, RING_BYTES};

/// A collector's counters.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counts {
    /// Dropped ones included.
    pub events: u64,
    /// Those that found a ring full.
    pub drops: u64,
}

impl Counts {
    /// The counts in one entry of `counter_maps`.
    pub(crate) fn at_cpu(map: &impl MapCore, cpu: u32) -> Result<Self> {
        let entry = map
            .lookup(&cpu.to_ne_bytes(), MapFlags::ANY)?
            .context("no such CPU")?;
        Ok(Self {
            events: u64::from_ne_bytes(entry[..8].try_into()?),
            drops: u64::from_ne_bytes(entry[8..16].try_into()?),
        })
    }

    /// What has been added since `earlier`.
    pub fn since(self, earlier: Self) -> Self {
        Self {
            events: self.events - earlier.events,
            drops: self.drops - earlier.drops,
        }
    }
}

/// A real collector, or a stand-in.
pub struct Collector {
    /// The process that was started.
    pub child: Child,
    /// Its consumer: that process, or a descendant.
    pub pid: u32,
    /// Whether it prints the canaries that it sees. The stand-in only counts.
    pub prints_canaries: bool,
    counters: MapHandle,
    rings: Vec<Ring>,
    /// The ids of its rings.
    pub ring_ids: Vec<u32>,
}

/// By id and not by name across the host: two collectors use the same names.
fn map_of(pid: u32, name: &str) -> Option<MapHandle> {
    let numbers = fs::read_dir(format!("/proc/{pid}/fd")).ok()?.flatten();
    numbers
        .filter_map(|entry| Process::map_id_at(pid, entry.file_name().to_str()?.parse().ok()?))
        .filter_map(|id| MapHandle::from_map_id(id).ok())
        .find(|map| map.name() == name)
}

impl Collector {
    /// Waits for its probes to record something.
    pub fn capturing(self) -> Result<Self> {
        let first = self.counts()?;
        wait_for("the capture to start", || {
            File::open("/dev/null")?;
            Ok((self.counts()?.since(first).events > 200).then_some(()))
        })?;
        Ok(self)
    }

    /// The collector that a process, or one of its descendants, has open now.
    pub fn of(child: Child) -> Result<Self> {
        let pids = child.group()?;
        Self::among(child, pids)
    }

    /// The first of these processes that is a collector. Its output goes to the child's.
    pub fn among(child: Child, pids: Vec<u32>) -> Result<Self> {
        let maps = |pid: u32| {
            Some((
                pid,
                map_of(pid, "ringbuf_maps").or_else(|| map_of(pid, "events"))?,
            ))
        };
        let (pid, array) = pids
            .into_iter()
            .find_map(maps)
            .context("the collector has no rings")?;
        let mut ring_ids = Vec::new();
        if array.map_type() == MapType::RingBuf {
            ring_ids.push(array.info()?.info.id);
        } else {
            for cpu in 0..array.max_entries() {
                let id = array.lookup(&cpu.to_ne_bytes(), MapFlags::ANY)?;
                ring_ids.extend(id.and_then(|id| Some(u32::from_ne_bytes(id.try_into().ok()?))));
            }
        }
        ring_ids.dedup();
        let rings = ring_ids
            .iter()
            .map(|&id| Ring::map(&MapHandle::from_map_id(id)?));
        let counters = map_of(pid, "counter_maps").or_else(|| map_of(pid, "mystat"));
        Ok(Self {
            counters: counters.context("the collector has no counters")?,
            rings: rings.collect::<Result<_>>()?,
            prints_canaries: false,
            ring_ids,
            child,
            pid,
        })
    }

    fn is_eaudit(&self) -> bool {
        self.counters.name() == "mystat"
    }

    /// Its counters, over all CPUs. eAudit's are of writes to its ring.
    pub fn counts(&self) -> Result<Counts> {
        if self.is_eaudit() {
            let entry = |index: u32| -> Result<u64> {
                let value = self.counters.lookup(&index.to_ne_bytes(), MapFlags::ANY)?;
                Ok(u64::from_ne_bytes(
                    value.context("no such entry")?[..].try_into()?,
                ))
            };
            return Ok(Counts {
                events: entry(2)?,
                drops: entry(0)?,
            });
        }
        (0..self.counters.max_entries()).try_fold(Counts::default(), |total, cpu| {
            let counts = Counts::at_cpu(&self.counters, cpu)?;
            Ok(Counts {
                events: total.events + counts.events,
                drops: total.drops + counts.drops,
            })
        })
    }

    /// Of its fullest ring, from 0 to 1.
    pub fn fill(&self) -> f64 {
        let fills = self
            .rings
            .iter()
            .map(|ring| ring.fill_bytes() as f64 / ring.capacity_bytes as f64);
        fills.fold(0.0, f64::max)
    }

    /// All that it has read from its rings.
    pub fn consumed_bytes(&self) -> u64 {
        self.rings.iter().map(Ring::consumed_bytes).sum()
    }

    /// Waits until it has read all that is in its rings now.
    pub fn drain(&self) -> Result<()> {
        self.poll_until_drained(POLL_PERIOD)
    }

    /// The same, closely enough to be timed.
    pub(crate) fn drain_promptly(&self) -> Result<()> {
        self.poll_until_drained(Duration::from_millis(2))
    }

    /// The time that its consumer has spent on a CPU.
    pub(crate) fn cpu_time(&self) -> Result<Duration> {
        let clock = nix::time::clock_getcpuclockid(Pid::from_raw(self.pid as i32))?;
        Ok(clock.now()?.into())
    }

    fn poll_until_drained(&self, period: Duration) -> Result<()> {
        for ring in &self.rings {
            let goal = ring.produced_bytes();
            poll(period, "the collector to drain", || {
                let is_drained = ring.consumed_bytes() >= goal;
                // eAudit's consumer sleeps beside a backlog, until a call that it finds urgent.
                if !is_drained && self.is_eaudit() {
                    kill(Pid::this(), None)?;
                }
                Ok(is_drained.then_some(()))
            })?;
        }
        Ok(())
    }
}
