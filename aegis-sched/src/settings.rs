//! What is fixed before the scheduler loads. A policy is nothing but a choice of these.

use std::time::Duration;

use aegis_learn::Decision;
use serde::Deserialize;

use crate::skeleton::types;

/// How many non-primary queues there can be.
pub const MAX_QUEUES: usize = types::backbone::BACKBONE_QUEUES.0 as usize - 1;

/// What decides which task waits, and in which queue.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Policy {
    /// A pass from the task's demand, and a queue from its event rate and the fullest ring.
    Rules,
    /// The paper's Q-network decides on passes. One of the paper's own kind picks the queues of tasks that flood.
    Learned,
    /// The algorithm as published: the network for every task, FIFO queues, and no guard.
    Paper,
}

impl Policy {
    /// Every policy.
    pub const ALL: &[Self] = &[Self::Rules, Self::Learned, Self::Paper];

    /// Its name in flags, config and status.
    pub fn name(self) -> &'static str {
        match self {
            Self::Rules => "rules",
            Self::Learned => "learned",
            Self::Paper => "paper",
        }
    }

    /// Whether it asks a model.
    pub fn learns(self) -> bool {
        self != Self::Rules
    }

    /// What a model is trained to decide under it.
    pub fn decision(self) -> Decision {
        match self {
            Self::Paper => Decision::Queue,
            _ => Decision::Pass,
        }
    }

    /// Whether tasks are held when a ring passes its marks.
    pub fn holds(self) -> bool {
        self != Self::Paper
    }
}

/// The scheduler's part of the config.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settings {
    /// What picks a task's queue.
    pub policy: Policy,
    /// Whether a task that behaves as before keeps the network's last answer.
    pub has_delta: bool,
    /// How many non-primary queues there are.
    pub queue_count: usize,
    /// How long a task runs when it is picked from the primary queue.
    pub slice: Duration,
    /// How long a flooding task runs when it is picked from any other.
    pub turn: Duration,
    /// How long the primary queue waits before it competes with the others.
    pub primary_bound: Duration,
    /// How long a task waits before it gets a turn whatever the rings say.
    pub max_wait: Duration,
}

pub fn nanos(time: Duration) -> u64 {
    time.as_nanos() as u64
}

impl Settings {
    /// Returns the primary queue's waiting time, which can be set later.
    pub(crate) fn write(&self, settings: &mut types::settings, domains: &[Vec<u32>]) -> Duration {
        settings.queue_count = self.queue_count as u32;
        settings.slice_ns = nanos(self.slice);
        settings.turn_ns = nanos(self.turn);
        settings.max_wait_ns = nanos(self.max_wait);
        settings.learns = self.policy.learns().into();
        settings.has_delta = self.has_delta.into();
        settings.domain_count = domains.len() as u32;
        for (domain, cpus) in domains.iter().enumerate() {
            settings.cpu_count += cpus.len() as u32;
            settings.cpus_in_domain[domain] = cpus.len() as u16;
            for (&cpu, &next) in cpus.iter().zip(cpus.iter().cycle().skip(1)) {
                settings.domain_of_cpu[cpu as usize] = domain as u16;
                settings.next_cpu_in_domain[cpu as usize] = next as u16;
            }
        }
        match self.policy {
            Policy::Rules | Policy::Learned => self.primary_bound,
            Policy::Paper => {
                settings.paces_every_task = 1;
                settings.primary_is_fifo = 1;
                settings.keeps_budgets = 1;
                // Its primary queue runs only when no other is eligible.
                Duration::ZERO
            }
        }
    }
}
