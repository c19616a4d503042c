//! Keeps the programs attached: again after an ejection, and not at all while Aegis is off.

use std::time::{Duration, Instant};

use aegis_feed::status::Status;
use aegis_sched::{Exit, Scheduler};
use anyhow::Result;
use tracing::{info, warn};

use crate::config::{Mode, Policy};
use crate::ejections::{self, Ejections};
use crate::programs::Programs;
use crate::{doctor, switch};

/// How often to try while something else is in the way, such as another scheduler.
const RETRY_PERIOD: Duration = Duration::from_secs(10);

enum State {
    Attached,
    Waiting {
        until: Instant,
        reason: String,
    },
    /// If the switch's file does not say so, only a request ends it.
    Off {
        reason: String,
        is_kept: bool,
    },
}

pub struct Attachment {
    state: State,
    policy: Policy,
    /// Why it is to observe, and attach no scheduler.
    observes_because: Option<String>,
    recent: Ejections,
    ejections: u64,
    /// Set by each attaching, for the record to take: the time before it may have had no look.
    pub is_fresh: bool,
}

impl Attachment {
    /// Attaches, unless Aegis is off.
    pub fn start(
        programs: &mut Programs,
        policy: Policy,
        observes_because: Option<String>,
    ) -> Result<Self> {
        let mut attachment = Self {
            state: State::Attached,
            policy,
            observes_because,
            recent: Ejections::default(),
            ejections: 0,
            is_fresh: false,
        };
        match switch::why_off() {
            Some(reason) => attachment.go_off(programs, reason, true),
            None => attachment.attach(programs)?,
        }
        Ok(attachment)
    }

    fn attach(&mut self, programs: &mut Programs) -> Result<()> {
        if let Err(error) = programs.attach() {
            // Another scheduler may have attached meanwhile.
            if !programs.only_observes() {
                doctor::preflight(Mode::Enforce)?;
            }
            return Err(error);
        }
        (self.state, self.is_fresh) = (State::Attached, true);
        match &self.observes_because {
            Some(reason) => warn!("only observing, so no collector is protected: {reason}"),
            None => info!("attached, with the {} policy", self.policy.name()),
        }
        Ok(())
    }

    fn attach_or_wait(&mut self, programs: &mut Programs) -> Result<()> {
        self.attach(programs).inspect_err(|error| {
            let reason = format!("{error:#}");
            if !matches!(&self.state, State::Waiting { reason: said, .. } if *said == reason) {
                warn!("no collector is protected: {reason}");
            }
            self.state = State::Waiting {
                until: Instant::now() + RETRY_PERIOD,
                reason,
            };
        })
    }

    fn go_off(&mut self, programs: &mut Programs, reason: String, is_kept: bool) {
        programs.detach();
        warn!("Aegis is off, and no collector is protected until `aegis on`: {reason}");
        self.state = State::Off { reason, is_kept };
    }

    fn stay_off(&mut self, programs: &mut Programs, reason: &str) {
        let kept = switch::turn_off(reason)
            .inspect_err(|error| warn!("a restart will attach again: {error:#}"));
        self.go_off(programs, reason.into(), kept.is_ok());
    }

    fn on_exit(&mut self, programs: &mut Programs, exit: &Exit) {
        if exit.is_sysrq {
            return self.stay_off(programs, "SysRq-S was pressed");
        }
        programs.detach();
        self.ejections += 1;
        let reason = format!("the kernel has ejected the scheduler: {}", exit.reason);
        match ejections::keep_dump(exit) {
            Ok(path) => warn!("{reason}; its dump is in {}", path.display()),
            Err(error) => warn!("{reason}; its dump is lost: {error:#}"),
        }
        match self.recent.add(Instant::now()) {
            Some(backoff) => {
                self.state = State::Waiting {
                    until: Instant::now() + backoff,
                    reason,
                }
            }
            None => self.stay_off(
                programs,
                "the kernel has ejected the scheduler three times in ten minutes",
            ),
        }
    }

    /// Follows the kernel and the switch.
    pub fn keep(&mut self, programs: &mut Programs) {
        // In this order: `aegis off` writes its file, and then detaches.
        let exit = programs.scheduler.as_ref().and_then(Scheduler::exit);
        match (&self.state, switch::why_off(), exit) {
            (State::Off { .. }, Some(reason), _) => {
                self.state = State::Off {
                    reason,
                    is_kept: true,
                }
            }
            (_, Some(reason), _) => self.go_off(programs, reason, true),
            (State::Attached, None, Some(exit)) => self.on_exit(programs, &exit),
            // A failure has been logged, and is tried again.
            (State::Off { is_kept: true, .. }, None, _) => drop(self.attach_or_wait(programs)),
            (State::Waiting { until, .. }, None, _) if Instant::now() >= *until => {
                drop(self.attach_or_wait(programs))
            }
            _ => {}
        }
    }

    /// For an operator's request.
    pub fn switch(&mut self, programs: &mut Programs, on: bool) -> Result<()> {
        self.keep(programs);
        match (&self.state, on) {
            (State::Attached, true) | (State::Off { .. }, false) => {}
            (State::Off { is_kept: true, .. }, true) => {
                anyhow::bail!("{} exists; use `aegis on`", switch::PATH)
            }
            (_, true) => self.attach_or_wait(programs)?,
            (_, false) => self.go_off(programs, "it was switched off".into(), false),
        }
        Ok(())
    }

    /// Adds its part to the status.
    pub fn status(&self, status: Status) -> Status {
        Status {
            off: matches!(self.state, State::Off { .. }),
            detached_because: match &self.state {
                State::Attached => self.observes_because.clone(),
                State::Waiting { reason, .. } | State::Off { reason, .. } => Some(reason.clone()),
            },
            ejections: self.ejections,
            ..status
        }
    }
}
