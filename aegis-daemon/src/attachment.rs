//! Keeps the guard attached, and not at all while Aegis is off.

use std::time::{Duration, Instant};

use aegis_feed::status::Status;
use aegis_sched::Scheduler;
use anyhow::{Context, Result};
use tracing::warn;

use crate::demand::Demand;
use crate::programs::Programs;
use crate::scheduling::SchedulerAttachment;
use crate::switch;

const RETRY_PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
enum State {
    #[default]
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

#[derive(Default)]
pub struct Attachment {
    state: State,
    scheduler: SchedulerAttachment,
    /// For the record to take: since its last look, there may have been a time with nothing in force.
    pub is_fresh: bool,
    ignores_switch: bool,
}

impl Attachment {
    /// Attaches, unless Aegis is off.
    pub fn start(&mut self, programs: &mut Programs) -> Result<()> {
        match switch::why_off() {
            Some(reason) => self.go_off(programs, reason, true),
            None => self.attach(programs)?,
        }
        Ok(())
    }

    fn attach(&mut self, programs: &mut Programs) -> Result<()> {
        programs.detach();
        programs.lease.renew(programs.lease_time);
        programs.guard.attach().context("cannot attach the guard")?;
        (self.state, self.is_fresh) = (State::Attached, true);
        self.scheduler.reason = None;
        self.scheduler.start(programs);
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

    /// Follows the kernel and the switch.
    pub fn keep(&mut self, programs: &mut Programs) {
        // In this order: `aegis off` writes its file, and then detaches.
        let exit = programs.scheduler.iter().find_map(Scheduler::exit);
        let is_unpinned = programs.guard.has_lost_a_pin();
        match (&self.state, switch::why_off(), exit) {
            (State::Off { .. }, Some(reason), _) => {
                self.state = State::Off {
                    reason,
                    is_kept: true,
                }
            }
            (_, Some(reason), _) => self.go_off(programs, reason, true),
            // A failure has been logged, and is tried again.
            (State::Attached, None, _) if is_unpinned => {
                warn!("the guard's pins have been removed, so it is attached again");
                drop(self.attach_or_wait(programs))
            }
            (State::Attached, None, Some(exit)) if exit.is_sysrq => {
                self.stay_off(programs, "SysRq-S was pressed")
            }
            (State::Attached, None, Some(exit)) => self.scheduler.on_ejection(programs, &exit),
            (State::Attached, None, None) => {
                self.is_fresh |= self.scheduler.keep(programs) && !programs.guard.is_braking()
            }
            (State::Off { is_kept: true, .. }, None, _) => drop(self.attach_or_wait(programs)),
            (State::Waiting { until, .. }, None, _) if Instant::now() >= *until => {
                drop(self.attach_or_wait(programs))
            }
            _ => {}
        }
    }

    /// Warns once for each time that the switch's file appears, and does not count.
    pub fn warn_of_ignored_switch(&mut self) {
        let was_ignored = std::mem::replace(&mut self.ignores_switch, switch::is_ignored());
        if self.ignores_switch && !was_ignored {
            let path = switch::PATH;
            warn!("{path} is ignored, since `aegis off` did not write it; run that as root");
        }
    }

    /// When the scheduler is wanted.
    pub fn demand(&mut self) -> &mut Demand {
        &mut self.scheduler.demand
    }

    pub fn is_scheduler_retired(&self) -> bool {
        self.scheduler.is_retired
    }

    /// If it is wanted, attaches a scheduler that is new, was retired, or waits for its next try.
    pub fn attach_scheduler(&mut self, programs: &mut Programs) {
        if matches!(self.state, State::Attached) && !programs.is_scheduling() {
            self.is_fresh |= !programs.guard.is_braking();
            self.scheduler.start(programs);
        }
    }

    /// For an operator's request.
    pub fn switch(&mut self, programs: &mut Programs, on: bool) -> Result<()> {
        self.keep(programs);
        match (&self.state, on) {
            (State::Attached, true) => self.attach_scheduler(programs),
            (State::Off { .. }, false) => {}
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
                State::Attached => self.scheduler.reason.clone(),
                State::Waiting { reason, .. } | State::Off { reason, .. } => Some(reason.clone()),
            },
            ejections: self.scheduler.ejections,
            ..status
        }
    }
}
