//! Has the scheduler attached beside the guard while it is wanted: again after an ejection, until the third.

use std::time::{Duration, Instant};

use aegis_sched::{Exit, Scheduler};
use anyhow::Result;
use tracing::{info, warn};

use crate::demand::Demand;
use crate::doctor;
use crate::ejections::{self, Ejections};
use crate::programs::Programs;

/// How often to try while something else is in the way, such as another scheduler.
const RETRY_PERIOD: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct SchedulerAttachment {
    pub demand: Demand,
    /// Why it is not attached.
    pub reason: Option<String>,
    pub ejections: u64,
    /// It is not tried before this.
    paused_until: Option<Instant>,
    pub is_retired: bool,
    recent: Ejections,
}

impl SchedulerAttachment {
    /// Attaches it if there is one and it is wanted, and otherwise says why not.
    pub fn start(&mut self, programs: &mut Programs) {
        (self.paused_until, self.is_retired) = (None, false);
        self.finish(programs);
        if !programs.is_scheduling() {
            self.begin(programs, true);
            self.finish(programs);
        }
    }

    fn begin(&mut self, programs: &mut Programs, looks_for_rival: bool) {
        let scheduler = match &mut programs.scheduler {
            Ok(scheduler) => scheduler,
            Err(reason) => {
                let reason = reason.clone();
                return self.go_without(programs, reason);
            }
        };
        let wanted = self.demand.should_attach();
        if (looks_for_rival || wanted.is_ok())
            && let Err(rival) = doctor::check_for_rival()
        {
            self.paused_until = Some(Instant::now() + RETRY_PERIOD);
            return self.go_without(programs, rival.to_string());
        }
        if let Err(reason) = wanted {
            return self.go_without(programs, reason.into());
        }
        let needs_real_time = self.demand.is_on_flood() && doctor::can_hang_on_attach();
        match scheduler.begin_attach(needs_real_time) {
            Ok(()) => self.reason = Some("the scheduler is being attached".into()),
            Err(error) => self.follow(programs, Err(error)),
        }
    }

    /// Waits for a change that has been begun.
    fn finish(&mut self, programs: &mut Programs) {
        let changing = programs.scheduler.iter_mut().find(|it| it.is_changing());
        if let Some(outcome) = changing.map(Scheduler::finish) {
            self.follow(programs, outcome);
        }
    }

    fn follow(&mut self, programs: &Programs, outcome: Result<()>) {
        match (outcome, &programs.scheduler) {
            (Ok(()), Ok(scheduler)) if scheduler.has_links() => {
                let policy = scheduler.policy().name();
                info!("the scheduler is attached, with the {policy} policy");
                self.demand.note_attachment(Instant::now());
                self.reason = None;
            }
            (Ok(()), _) => {}
            (Err(error), _) => {
                // A try that fails may have visited every task too.
                let pause = RETRY_PERIOD.max(self.demand.calm_time.unwrap_or_default());
                self.paused_until = Some(Instant::now() + pause);
                self.go_without(programs, format!("{error:#}"));
            }
        }
    }

    fn go_without(&mut self, programs: &Programs, reason: String) {
        match (programs.only_observes, programs.guard.is_braking()) {
            _ if self.reason.as_ref() == Some(&reason) => {}
            (true, _) => warn!("only observing, so no collector is protected: {reason}"),
            (false, true) => info!("the brake protects alone: {reason}"),
            (false, false) => warn!("no collector is protected: {reason}"),
        }
        self.reason = Some(reason);
    }

    pub fn on_ejection(&mut self, programs: &mut Programs, exit: &Exit) {
        programs.scheduler.iter_mut().for_each(|it| it.detach());
        self.ejections += 1;
        let reason = format!("the kernel has ejected the scheduler: {}", exit.reason);
        match ejections::keep_dump(exit) {
            Ok(path) => warn!("{reason}; its dump is in {}", path.display()),
            Err(error) => warn!("{reason}; its dump is lost: {error:#}"),
        }
        if let Some(backoff) = self.recent.add(Instant::now()) {
            (self.reason, self.paused_until) = (Some(reason), Some(Instant::now() + backoff));
        } else {
            let reason = "the kernel has ejected the scheduler three times in ten minutes, so it \
                          is retired until `aegis on`";
            self.is_retired = true;
            self.go_without(programs, reason.into());
        }
    }

    /// Follows the demand, and waits for nothing. An ejection is for the caller to notice first.
    /// Returns whether it has just been attached.
    pub fn keep(&mut self, programs: &mut Programs) -> bool {
        let (Ok(scheduler), now) = (&mut programs.scheduler, Instant::now()) else {
            return false;
        };
        if scheduler.has_change_ended() {
            self.finish(programs);
            return self.reason.is_none();
        }
        if scheduler.has_links() {
            if self.demand.take_calm(now) {
                scheduler.begin_detach();
                let reason = self.demand.should_attach().err().unwrap_or_default();
                self.go_without(programs, reason.into());
            }
        } else if !scheduler.is_changing() && !self.is_retired && self.paused_until <= Some(now) {
            let was_paused = self.paused_until.take().is_some();
            self.begin(programs, was_paused);
        }
        false
    }
}
