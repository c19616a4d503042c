//! What the daemon says of itself: to a client, in the record, and as metrics.

use aegis_feed::format;
use aegis_feed::status::{Activity, Health, Status};

use super::Daemon;
use crate::cgroups;
use crate::record::Epoch;

impl Daemon {
    /// As of the last update of the feeds.
    pub(super) fn status(&self) -> Status {
        let mut feeds = self.feeds.status();
        for (feed, (slot, _)) in feeds.iter_mut().zip(self.feeds.iter()) {
            feed.overrun_by = self
                .backlog
                .overrun_by(slot)
                .filter(|_| feed.health == Health::Dropping);
            feed.model = self.learning.model_for(&feed.name);
        }
        let mut status = Status {
            policy: Some(self.config.policy.name().into()),
            uptime_s: self.started_at.elapsed().as_secs_f64(),
            unprotected_s: self.feeds.unprotected().as_secs_f64(),
            restart_gap_s: self.gap.length.map(|gap| gap.as_secs_f64()),
            turn_ns: self.config.turn.as_nanos() as u64,
            waits_from: self.waits.source.into(),
            cgroups: self.delays.longest(),
            unmatched_paths: self.spared.unmatched.clone(),
            feeds,
            ..self.attachment.status(self.programs.status())
        };
        // A client takes `flood` to mean that tasks were slowed.
        let floods = (self.floods.count(), self.floods.latest(format::now()));
        match self.programs.only_observes {
            true => (status.observed_floods, status.observed_flood) = floods,
            false => (status.floods, status.flood) = floods,
        }
        status.protected = status.is_protecting();
        status
    }

    /// Takes in who has waited since the last time, and what has filled the rings.
    pub(super) fn follow_backlog(&mut self, has_waited: bool) {
        self.feeds.measure();
        let is_behind = !self.feeds.drainers_behind().is_empty();
        // Otherwise the guard's counts stand still.
        let may_have_news = has_waited || is_behind || self.programs.may_be_scheduling();
        let counts = may_have_news.then(|| self.programs.guard.delays());
        let news = counts.map(|counts| self.delays.update(&counts, cgroups::names_of));
        let fact = (self.backlog).update(&self.feeds, &self.programs, news.unwrap_or_default());
        self.floods
            .explain(self.backlog.cause, &self.backlog.advice);
        self.record.note_backlog(fact);
    }

    pub(super) fn activity(&self) -> Activity {
        Activity {
            producers: self.floods.producers(),
            cgroups: self.delays.longest(),
        }
    }

    pub(super) fn keep_accounts(&mut self) {
        let status = self.status();
        let epochs: Vec<Epoch> = self
            .feeds
            .iter()
            .map(|(_, feed)| feed.epoch.clone())
            .collect();
        if std::mem::take(&mut self.attachment.is_fresh) | self.handover.take_lapse() {
            self.record.note_detachment();
        }
        self.record.look(&status, &epochs);
        self.record.note_braked(self.handover.awaited_pids());
        if let Some(metrics) = &self.metrics {
            metrics.update(status);
        }
    }
}
