//! Applies a changed config in place. The guard, its feeds and their clients all stay.

use std::net::SocketAddr;

use aegis_feed::format;
use anyhow::{Result, ensure};
use tracing::info;

use super::Daemon;
use crate::config::{Config, Mode};
use crate::discovery::Discovery;
use crate::learning::Learning;
use crate::metrics::Metrics;
use crate::waits::Waits;
use crate::{cgroups, doctor, priority, programs};

impl Daemon {
    /// What can fail is done first, so that after a failure the old config still holds.
    pub(super) fn reload(&mut self) -> Result<()> {
        let config = (self.configure)()?;
        ensure!(
            !self.is_measured(),
            "`aegis train` or `aegis calibrate` is running; reload when it has ended"
        );
        let is_scheduler_kept = self.programs.scheduler.is_ok()
            && programs::scheduler_settings(&config) == programs::scheduler_settings(&self.config);
        let mut replacement = None;
        if !is_scheduler_kept {
            let mut scheduler = doctor::load_scheduler(&self.programs.guard, &config);
            let learning = Learning::start(scheduler.as_mut().ok(), &config)?;
            replacement = Some((scheduler, learning));
        }
        if config.discover && self.discovery.is_none() {
            self.discovery = Some(Discovery::start(Vec::new(), Vec::new())?);
        }
        self.serve_metrics_at(config.metrics)?;

        let earlier = std::mem::replace(&mut self.config, config);
        if let Some((scheduler, learning)) = replacement {
            // The brake covers the time until the new one is attached.
            self.end_scheduling();
            (self.programs.scheduler, self.learning) = (scheduler, learning);
        }
        self.apply_config();
        self.follow_config(&earlier);
        if !self.attachment.is_scheduler_retired() {
            self.attachment.attach_scheduler(&mut self.programs);
        }
        info!("the config has been reloaded");
        let critical = cgroups::ids(&self.config.critical_cgroups);
        self.programs.guard.set_critical_cgroups(critical)
    }

    /// The old address is let go first, since the new one may have the same port.
    fn serve_metrics_at(&mut self, address: Option<SocketAddr>) -> Result<()> {
        if address == self.config.metrics && address.is_some() == self.metrics.is_some() {
            return Ok(());
        }
        self.metrics = None;
        let served = address.map(Metrics::serve).transpose();
        self.metrics = served.inspect_err(|_| {
            self.metrics = self.config.metrics.and_then(|old| Metrics::serve(old).ok());
        })?;
        Ok(())
    }

    /// Tells the programs all of the config that they can be told once they are loaded.
    pub(super) fn apply_config(&mut self) {
        let (programs, config) = (&mut self.programs, &self.config);
        programs.only_observes = config.mode == Mode::Observe;
        programs.guard.configure(&programs::guard_settings(config));
        self.attachment.demand().calm_time = config.calm_time();
        self.feeds.on_stall = config.on_stall;
        self.spared.keep(&mut programs.guard, config);
        self.waits = Waits::start(config);
        if let Ok(scheduler) = &mut programs.scheduler {
            self.waits.apply(scheduler);
            self.learning.assign(scheduler, &self.feeds);
        }
        self.set_holding();
    }

    fn follow_config(&mut self, earlier: &Config) {
        let config = &self.config;
        if (config.mode == Mode::Observe) != (earlier.mode == Mode::Observe) {
            self.floods
                .restart(self.programs.only_observes, format::now());
            if !self.programs.only_observes {
                priority::raise_daemon();
            }
        }
        if (config.discover, &config.collectors) != (earlier.discover, &earlier.collectors)
            && let Some(discovery) = &self.discovery
        {
            self.refused.clear();
            let adapters = config.discover.then(|| (self.adapters)(&config.collectors));
            discovery.replace_adapters(adapters.unwrap_or_default());
        }
    }
}
