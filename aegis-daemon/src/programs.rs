//! What the daemon has in the kernel: the guard, and where it can and may, the scheduler.

use std::sync::Arc;
use std::time::Duration;

use aegis_feed::status::Status;
use aegis_guard::{Guard, Lease};
use aegis_sched::Scheduler;
use anyhow::Result;

use crate::cgroups;
use crate::config::{Config, Mode, OnStall, Scheduling};

/// The scheduler is declared first, so that it detaches first.
pub struct Programs {
    /// Or why there is none.
    pub scheduler: Result<Scheduler, String>,
    pub guard: Guard,
    pub lease: Arc<Lease>,
    pub lease_time: Duration,
    /// Whether nothing ever slows a flood.
    pub only_observes: bool,
}

pub fn guard_settings(config: &Config) -> aegis_guard::Settings {
    aegis_guard::Settings {
        stall_timeout: config.stall_timeout,
        holds_on_stall: config.on_stall == OnStall::Hold,
        names_producers: config.mode == Mode::Observe,
        has_cgroup_v1: cgroups::is_v1(),
    }
}

/// Or why the config wants no scheduler.
pub fn scheduler_settings(config: &Config) -> Result<aegis_sched::Settings, &'static str> {
    match (config.mode, config.scheduler) {
        (Mode::Observe, _) => Err("its mode is `observe`"),
        (_, Scheduling::Never) => Err("`scheduler` is `never`"),
        (_, Scheduling::OnFlood | Scheduling::Always) => Ok(aegis_sched::Settings {
            policy: config.policy,
            has_delta: config.delta,
            queue_count: config.waits.len(),
            slice: config.slice,
            turn: config.turn,
            primary_bound: config.primary_bound,
            max_wait: config.max_wait,
        }),
    }
}

impl Programs {
    /// The feeds stay, for when they are attached again.
    pub fn detach(&mut self) {
        self.scheduler.iter_mut().for_each(Scheduler::detach);
        self.guard.detach();
    }

    /// Has the hooks at a call's end run after every other probe: the guard's, and then the scheduler's.
    pub fn attach_behind(&mut self) -> Result<()> {
        self.guard.attach_behind()?;
        self.scheduler
            .iter_mut()
            .try_for_each(Scheduler::attach_behind)
    }

    pub fn is_scheduling(&self) -> bool {
        self.scheduler.as_ref().is_ok_and(Scheduler::is_attached)
    }

    /// Whether any task can be under the scheduler, which may be coming or going.
    pub fn may_be_scheduling(&self) -> bool {
        let is_there = |it: &Scheduler| it.has_links() || it.is_changing();
        self.scheduler.as_ref().is_ok_and(is_there)
    }

    /// Whether anything slows a flood now.
    pub fn is_enforcing(&self) -> bool {
        self.is_scheduling() || self.guard.is_braking()
    }

    /// Whether that keeps a ring from overflowing, as a policy with no guard does not.
    pub fn is_guarding(&self) -> bool {
        self.is_enforcing() && self.guard.is_holding()
    }

    /// For a request that only the scheduler can serve.
    pub fn scheduler(&mut self) -> Result<&mut Scheduler> {
        let state = match self.only_observes {
            true => "only observes",
            false => "has none",
        };
        self.scheduler.as_mut().map_err(|reason| {
            anyhow::anyhow!("this needs the scheduler, and Aegis {state}: {reason}")
        })
    }

    /// Their part of the status.
    pub fn status(&self) -> Status {
        let scheduler = self.scheduler.as_ref();
        Status {
            observing: self.only_observes && self.guard.is_attached(),
            brake: self.guard.brake_status(),
            guard: self.guard.level(),
            hold_s: self.guard.hold_time().as_secs_f64(),
            red_s: self.guard.red_time().as_secs_f64(),
            ..scheduler.map(Scheduler::status).unwrap_or_default()
        }
    }
}
