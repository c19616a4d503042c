//! The daemon's part in the learned policies: which model serves each feed, and who records.

use std::os::fd::OwnedFd;

use aegis_feed::text::is_feed_name;
use aegis_sched::Scheduler;
use anyhow::{Context, Result, ensure};

use crate::config::Config;
use crate::feeds::Feeds;
use crate::models::{self, Models};
use crate::server::ClientId;

pub struct Learning {
    /// None under `rules`, and with no scheduler.
    models: Option<Models>,
    recorder: Option<ClientId>,
}

fn check_name(collector: &str) -> Result<()> {
    ensure!(
        is_feed_name(collector),
        "a collector is named by 1 to 31 letters, digits, `-` or `_`"
    );
    Ok(())
}

impl Learning {
    pub fn start(scheduler: Option<&mut Scheduler>, config: &Config) -> Result<Self> {
        let scheduler = scheduler.filter(|_| config.policy.learns());
        let models = scheduler
            .map(|scheduler| Models::start(scheduler, config.policy, &config.built_in_models));
        Ok(Self {
            models: models.transpose()?,
            recorder: None,
        })
    }

    /// Gives each feed its model. Call it when a feed has been added.
    pub fn assign(&self, scheduler: &mut Scheduler, feeds: &Feeds) {
        if let Some(models) = &self.models {
            for (slot, feed) in feeds.iter() {
                models.assign(scheduler, slot, &feed.identity.name);
            }
        }
    }

    /// The name of the model that serves a collector.
    pub fn model_for(&self, collector: &str) -> Option<String> {
        self.models.as_ref()?.name_for(collector)
    }

    /// Returns whether the policy uses models.
    pub fn load(
        &mut self,
        scheduler: Option<&mut Scheduler>,
        feeds: &Feeds,
        collector: &str,
    ) -> Result<bool> {
        check_name(collector)?;
        let (Some(models), Some(scheduler)) = (&mut self.models, scheduler) else {
            return Ok(false);
        };
        models.install_stored(scheduler, &models::path_for(collector))?;
        tracing::info!("swapped in the model for {collector}");
        self.assign(scheduler, feeds);
        Ok(true)
    }

    /// Starts exploring, and returns the ring of transitions.
    pub fn record(&mut self, scheduler: &mut Scheduler, client: ClientId) -> Result<OwnedFd> {
        ensure!(
            self.models.is_some(),
            "the rules policy has nothing to train; start Aegis with `--policy learned`"
        );
        ensure!(
            self.recorder.is_none(),
            "another `aegis train` is recording already; stop it first"
        );
        let ring = scheduler.transitions()?;
        self.recorder = Some(client);
        scheduler.set_recording(true, true);
        Ok(ring)
    }

    pub fn judge(
        &mut self,
        scheduler: &mut Scheduler,
        feeds: &Feeds,
        client: ClientId,
        candidate: Option<&str>,
    ) -> Result<()> {
        let models = self
            .models
            .as_mut()
            .filter(|_| self.recorder == Some(client));
        let models = models.context("`judge` must follow `record`, on one connection")?;
        candidate.map(check_name).transpose()?;
        models.set_candidate(scheduler, candidate)?;
        self.assign(scheduler, feeds);
        scheduler.set_recording(true, false);
        Ok(())
    }

    pub fn is_recording(&self) -> bool {
        self.recorder.is_some()
    }

    /// Undoes what a connection that has closed had asked for.
    pub fn forget(&mut self, scheduler: &mut Scheduler, feeds: &Feeds, client: ClientId) {
        if self
            .recorder
            .take_if(|recorder| *recorder == client)
            .is_some()
        {
            scheduler.set_recording(false, false);
            self.models.iter_mut().for_each(Models::drop_candidate);
            self.assign(scheduler, feeds);
        }
    }
}
