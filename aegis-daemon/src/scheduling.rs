//! Keeps the scheduler attached beside the guard: again after an ejection, until the third.

use std::time::{Duration, Instant};

use aegis_sched::Exit;
use tracing::{info, warn};

use crate::doctor;
use crate::ejections::{self, Ejections};
use crate::programs::Programs;

/// How often to try while something else is in the way, such as another scheduler.
const RETRY_PERIOD: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct SchedulerAttachment {
    /// Why it is not attached.
    pub reason: Option<String>,
    pub ejections: u64,
    /// When to attach it. Never, while it is attached and once it has been retired.
    due: Option<Instant>,
    recent: Ejections,
}

impl SchedulerAttachment {
    /// Attaches it if there is one, and otherwise says why not. Returns whether it has.
    pub fn attach(&mut self, programs: &mut Programs) -> bool {
        let Ok(scheduler) = &mut programs.scheduler else {
            let reason = programs.scheduler.as_ref().err().cloned();
            self.go_without(programs, reason.unwrap_or_default(), None);
            return false;
        };
        let attached = doctor::check_for_rival().map_err(anyhow::Error::from);
        match attached.and_then(|()| scheduler.attach()) {
            Ok(()) => {
                info!("attached, with the {} policy", scheduler.policy().name());
                (self.reason, self.due) = (None, None);
            }
            Err(error) => self.go_without(programs, format!("{error:#}"), Some(RETRY_PERIOD)),
        }
        self.reason.is_none()
    }

    fn go_without(&mut self, programs: &Programs, reason: String, retry: Option<Duration>) {
        match (programs.only_observes, programs.guard.is_braking()) {
            _ if self.reason.as_ref() == Some(&reason) => {}
            (true, _) => warn!("only observing, so no collector is protected: {reason}"),
            (false, true) => info!("the brake protects alone: {reason}"),
            (false, false) => warn!("no collector is protected: {reason}"),
        }
        self.reason = Some(reason);
        self.due = retry.map(|pause| Instant::now() + pause);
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
            (self.reason, self.due) = (Some(reason), Some(Instant::now() + backoff));
        } else {
            let reason = "the kernel has ejected the scheduler three times in ten minutes, so it \
                          is retired until `aegis on`";
            self.go_without(programs, reason.into(), None);
        }
    }

    /// Attaches it if that is due. Returns whether it has.
    pub fn keep(&mut self, programs: &mut Programs) -> bool {
        let is_due = match self.due {
            Some(due) => Instant::now() >= due,
            // Its hook could not be attached again. An ejection is for the caller to notice first.
            None => self.reason.is_none() && programs.scheduler.iter().any(|it| !it.has_links()),
        };
        is_due && self.attach(programs)
    }
}
