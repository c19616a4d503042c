//! The daemon's part in the learned policies: which model serves each feed, and who records.

use std::os::fd::{AsFd, OwnedFd};

use aegis_feed::text::is_feed_name;
use anyhow::{Context, Result, ensure};

use crate::config::{Config, Policy};
use crate::feeds::Feeds;
use crate::models::{self, Models};
use crate::scheduler::Scheduler;
use crate::server::ClientId;
use crate::skeleton::store;

pub struct Learning {
    /// None under `rules`.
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

fn set_recording(scheduler: &mut Scheduler, is_recording: bool, explores: bool) {
    let learning = &mut scheduler.state_mut().learning;
    store(&mut learning.explores, explores.into());
    store(&mut learning.is_recording, is_recording.into());
}

impl Learning {
    pub fn start(scheduler: &mut Scheduler, config: &Config) -> Result<Self> {
        let models = (config.policy != Policy::Rules)
            .then(|| Models::start(scheduler, &config.built_in_models));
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
        scheduler: &mut Scheduler,
        feeds: &Feeds,
        collector: &str,
    ) -> Result<bool> {
        check_name(collector)?;
        if let Some(models) = &mut self.models {
            models.install_stored(scheduler, &models::path_for(collector))?;
            tracing::info!("swapped in the model for {collector}");
        }
        self.assign(scheduler, feeds);
        Ok(self.models.is_some())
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
        let ring = scheduler
            .skel
            .maps
            .transitions
            .as_fd()
            .try_clone_to_owned()?;
        self.recorder = Some(client);
        set_recording(scheduler, true, true);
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
        set_recording(scheduler, true, false);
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
            set_recording(scheduler, false, false);
            self.models.iter_mut().for_each(Models::drop_candidate);
            self.assign(scheduler, feeds);
        }
    }
}
