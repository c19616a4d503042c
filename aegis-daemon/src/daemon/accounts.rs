//! What the daemon says of itself: to a client, in the record, and as metrics.

use std::cmp::Reverse;

use aegis_feed::format;
use aegis_feed::status::{Activity, CgroupDelays, Status};
use aegis_guard::Delays;

use super::Daemon;
use crate::cgroups;
use crate::record::Epoch;

const TOP_CGROUPS: usize = 10;

impl Daemon {
    /// As of the last update of the feeds.
    pub(super) fn status(&self) -> Status {
        let mut feeds = self.feeds.status();
        for feed in &mut feeds {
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

    /// The cgroups that still exist, and whose tasks have waited longest.
    fn delayed_cgroups(&self) -> Vec<CgroupDelays> {
        let guard = &self.programs.guard;
        let mut all = guard.delays();
        all.sort_by_key(|delays| Reverse(delays.held + delays.throttled));
        let describe = |delays: Delays| {
            let Some(cgroup) = cgroups::path_of(delays.cgroup_id) else {
                guard.forget_delays(delays.cgroup_id);
                return None;
            };
            Some(CgroupDelays {
                cgroup,
                held_s: delays.held.as_secs_f64(),
                throttled_s: delays.throttled.as_secs_f64(),
            })
        };
        // Looking one up makes events, so those that have gone are cleared a few at a time.
        let longest = all.into_iter().take(4 * TOP_CGROUPS);
        longest.filter_map(describe).take(TOP_CGROUPS).collect()
    }

    pub(super) fn activity(&self) -> Activity {
        Activity {
            producers: self.floods.producers(),
            cgroups: self.delayed_cgroups(),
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
        if let Some(metrics) = &self.metrics {
            metrics.update(status, || Activity {
                cgroups: self.delayed_cgroups(),
                ..Activity::default()
            });
        }
    }
}
