//! The queues' waiting times: from the config, a calibration, or for a while a client's own load.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use aegis_sched::Scheduler;
use anyhow::{Result, ensure};

use crate::calibration::Calibration;
use crate::config::{Config, WAITS};
use crate::server::ClientId;

/// A process whose threads wait in one queue.
struct Placement {
    process: OwnedFd,
    queue: usize,
    wait: Duration,
}

#[derive(Default)]
pub struct Waits {
    usual: Vec<Duration>,
    /// As `waits_from` in the status.
    pub source: &'static str,
    placements: BTreeMap<ClientId, Placement>,
}

impl Waits {
    /// A calibration that cannot be used is passed over.
    pub fn start(config: &Config) -> Self {
        let mut waits = Self {
            usual: config.waits.clone(),
            source: if config.has_own_waits {
                "config"
            } else {
                "default"
            },
            placements: BTreeMap::new(),
        };
        if let Err(error) = waits.load_calibration(config) {
            tracing::warn!("passing over the calibration: {error:#}");
        }
        waits
    }

    /// It takes effect at the next [`Self::apply`].
    pub fn load_calibration(&mut self, config: &Config) -> Result<()> {
        if !config.has_own_waits
            && let Some(calibration) = Calibration::read()?
        {
            self.usual = calibration.waits(self.usual.len(), config.turn);
            self.source = "calibration";
        }
        Ok(())
    }

    pub fn place(
        &mut self,
        scheduler: &mut Scheduler,
        client: ClientId,
        process: OwnedFd,
        queue: usize,
        wait: Duration,
    ) -> Result<()> {
        let queues = self.usual.len();
        ensure!(
            (1..=queues).contains(&queue),
            "`queue` must be from 1 to {queues}"
        );
        ensure!(
            !wait.is_zero() && wait <= *WAITS.end(),
            "`wait_ns` must be from 1 ns to 1 s"
        );
        ensure!(
            self.placements
                .iter()
                .all(|(&other, it)| other == client || it.queue != queue),
            "another `aegis calibrate` is using that queue; wait for it to finish"
        );
        scheduler.place(process.as_fd(), Some(queue))?;
        self.placements.insert(
            client,
            Placement {
                process,
                queue,
                wait,
            },
        );
        self.apply(scheduler);
        Ok(())
    }

    pub fn has_placements(&self) -> bool {
        !self.placements.is_empty()
    }

    /// Undoes what a connection that has closed had asked for.
    pub fn forget(&mut self, scheduler: &mut Scheduler, client: ClientId) {
        if let Some(placement) = self.placements.remove(&client) {
            // This fails for a process that has exited, whose placement has gone with it.
            let _ = scheduler.place(placement.process.as_fd(), None);
            self.apply(scheduler);
        }
    }

    pub fn apply(&self, scheduler: &mut Scheduler) {
        let mut waits = self.usual.clone();
        for placement in self.placements.values() {
            waits[placement.queue - 1] = placement.wait;
        }
        scheduler.set_waits(waits, self.has_placements());
    }
}
