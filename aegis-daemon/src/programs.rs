//! What the daemon has in the kernel: the guard, and unless it only observes, the scheduler.

use aegis_feed::status::Status;
use aegis_guard::Guard;
use aegis_sched::Scheduler;
use anyhow::{Context, Result};

use crate::config::{Config, Mode, OnStall};

/// The scheduler is declared first, so that it detaches first.
pub struct Programs {
    pub scheduler: Option<Scheduler>,
    pub guard: Guard,
}

/// For a mode that has been settled.
pub fn load_guard(config: &Config) -> Result<Guard> {
    Guard::load(&aegis_guard::Settings {
        stall_timeout: config.stall_timeout,
        holds_on_stall: config.on_stall == OnStall::Hold,
        names_producers: config.mode == Mode::Observe,
    })
}

pub fn load_scheduler(guard: &Guard, config: &Config) -> Result<Scheduler> {
    let settings = aegis_sched::Settings {
        policy: config.policy,
        has_delta: config.delta,
        queue_count: config.waits.len(),
        slice: config.slice,
        turn: config.turn,
        primary_bound: config.primary_bound,
        max_wait: config.max_wait,
    };
    Scheduler::load(guard, &settings)
}

impl Programs {
    /// Attaches both, or neither.
    pub fn attach(&mut self) -> Result<()> {
        self.guard.attach().context("cannot attach the guard")?;
        let attached = self.scheduler.as_mut().map_or(Ok(()), Scheduler::attach);
        if attached.is_err() {
            self.guard.detach();
        }
        attached.context("cannot attach the scheduler")
    }

    /// The feeds stay, for the next [`Self::attach`].
    pub fn detach(&mut self) {
        self.scheduler.iter_mut().for_each(Scheduler::detach);
        self.guard.detach();
    }

    /// Whether anything slows a flood now.
    pub fn is_enforcing(&self) -> bool {
        self.scheduler.as_ref().is_some_and(Scheduler::is_attached)
    }

    /// Whether nothing ever will.
    pub fn only_observes(&self) -> bool {
        self.scheduler.is_none()
    }

    /// For a request that only the scheduler can serve.
    pub fn scheduler(&mut self) -> Result<&mut Scheduler> {
        let scheduler = self.scheduler.as_mut();
        scheduler.context("this needs the scheduler, and Aegis only observes; see `aegis status`")
    }

    /// Their part of the status.
    pub fn status(&self) -> Status {
        Status {
            observing: self.only_observes() && self.guard.is_attached(),
            guard: self.guard.level(),
            hold_s: self.guard.hold_time().as_secs_f64(),
            red_s: self.guard.red_time().as_secs_f64(),
            ..self
                .scheduler
                .as_ref()
                .map(Scheduler::status)
                .unwrap_or_default()
        }
    }
}
