//! What the daemon says of itself: to a client, in the record, and as metrics.

use aegis_feed::format;
use aegis_feed::status::{Activity, Status};

use super::Daemon;
use crate::record::Epoch;

impl Daemon {
    /// As of the last update of the feeds.
    pub(super) fn status(&self) -> Status {
        let mut feeds = self.feeds.status(&self.scheduler);
        for feed in feeds.iter_mut().filter(|_| !self.scheduler.is_observer) {
            feed.model = self.learning.model_for(&feed.name);
        }
        let mut status = Status {
            policy: Some(self.config.policy.name().into()),
            uptime_s: self.started_at.elapsed().as_secs_f64(),
            unprotected_s: self.feeds.unprotected().as_secs_f64(),
            restart_gap_s: self.gap.length.map(|gap| gap.as_secs_f64()),
            turn_ns: self.config.turn.as_nanos() as u64,
            waits_from: self.waits.source.into(),
            feeds,
            ..self.attachment.status(self.scheduler.status())
        };
        // A client takes `flood` to mean that tasks were slowed.
        let floods = (self.floods.count(), self.floods.latest(format::now()));
        match self.scheduler.is_observer {
            true => (status.observed_floods, status.observed_flood) = floods,
            false => (status.floods, status.flood) = floods,
        }
        status
    }

    pub(super) fn activity(&self) -> Activity {
        Activity {
            producers: self.floods.producers(),
            cgroups: self.scheduler.delayed_cgroups(),
        }
    }

    pub(super) fn keep_accounts(&mut self) {
        let status = self.status();
        let epochs: Vec<Epoch> = self
            .feeds
            .iter()
            .map(|(_, feed)| feed.epoch.clone())
            .collect();
        if std::mem::take(&mut self.attachment.is_fresh) {
            self.record.note_detachment();
        }
        self.record.look(&status, &epochs);
        if let Some(metrics) = &self.metrics {
            metrics.update(status, || Activity {
                cgroups: self.scheduler.delayed_cgroups(),
                ..Activity::default()
            });
        }
    }
}
