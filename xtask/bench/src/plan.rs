//! What is to be measured, and in which order.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

/// Gives each of these the name that it has on the command line.
macro_rules! display_as_flag {
    ($($type:ty),*) => {$(
        impl std::fmt::Display for $type {
            fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                out.pad(self.to_possible_value().ok_or(std::fmt::Error)?.get_name())
            }
        }
    )*};
}
display_as_flag!(Arm, Load, Collector);

/// One way to run the host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Arm {
    /// The default scheduler. Every ratio is to this, so it always runs
    Default,
    /// The consumer at nice -20
    Nice,
    /// The consumer in the real-time FIFO class
    Fifo,
    /// The consumer on a CPU of its own
    OwnCpu,
    /// The LAVD scheduler
    Lavd,
    /// The Rusty scheduler
    Rusty,
    /// Aegis with the `paper` policy, calibrated
    Paper,
    /// Aegis with the `rules` policy
    Rules,
    /// Aegis as it ships
    Learned,
    /// The same, while the kernel times each BPF program, which slows them all
    Profiled,
    /// The same with one non-primary queue, in place of three
    OneQueue,
    /// With two
    TwoQueues,
    /// With four
    FourQueues,
    /// With three whose waiting times are evenly spaced
    LinearWaits,
}

impl Arm {
    /// Whether it runs without Aegis.
    pub fn is_rival(self) -> bool {
        self <= Self::Rusty
    }

    fn is_ablation(self) -> bool {
        self >= Self::OneQueue
    }

    /// The other scheduler that it runs: a program, from the crate of the same name.
    pub fn scheduler(self) -> Option<&'static str> {
        match self {
            Self::Lavd => Some("scx_lavd"),
            Self::Rusty => Some("scx_rusty"),
            _ => None,
        }
    }
}

/// What runs beside the collector. The applications come first, and then the latencies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Load {
    /// The flood: 288 `find` processes at once
    Find,
    /// nginx, under wrk
    Nginx,
    /// Redis, under redis-benchmark
    Redis,
    /// Postmark
    Postmark,
    /// A parallel compile
    Compile,
    /// A Django app, under wrk
    Django,
    /// 7-Zip
    SevenZip,
    /// OpenSSL
    Openssl,
    /// A null system call
    Call,
    /// A fork, and the child's exit
    Fork,
    /// A fork, an exec, and the exit
    Exec,
    /// Making a file, and removing it
    Create,
    /// A round trip through two pipes
    Pipe,
    /// A round trip through a Unix socket
    Socket,
    /// A bystander's 99th percentile wake-up, in a flood
    WakeUp,
}

impl Load {
    /// Whether its time runs until the collector has drained. The others are latencies.
    pub fn is_application(self) -> bool {
        self <= Self::Openssl
    }
}

/// Whose events are counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Collector {
    /// `sinsp-example`
    Sinsp,
    /// eAudit, which must have been named
    Eaudit,
}

/// One arm's part of one round, beside one collector.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Leg {
    /// Whose events are counted.
    pub collector: Collector,
    /// From 0.
    pub round: usize,
    /// How the host is run.
    pub arm: Arm,
}

/// A run of the benchmark.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    /// How often each arm runs each load.
    pub rounds: usize,
    /// In order, and none twice.
    pub arms: Vec<Arm>,
    /// Likewise.
    pub loads: Vec<Load>,
    /// Likewise.
    pub collectors: Vec<Collector>,
}

fn in_order<T: Ord + Clone>(chosen: &[T], otherwise: &[T]) -> Vec<T> {
    let mut values = if chosen.is_empty() { otherwise } else { chosen }.to_vec();
    values.sort();
    values.dedup();
    values
}

impl Plan {
    /// Everything.
    pub fn whole() -> Self {
        Self {
            rounds: 5,
            arms: Arm::value_variants().into(),
            loads: Load::value_variants().into(),
            collectors: Collector::value_variants().into(),
        }
    }

    /// The least that gives each target a figure.
    pub fn quick() -> Self {
        use Load::{Call, Find, Openssl, Pipe, Socket, WakeUp};
        Self {
            rounds: 3,
            arms: vec![Arm::Default, Arm::Fifo, Arm::Learned, Arm::Profiled],
            loads: vec![Find, Openssl, Call, Pipe, Socket, WakeUp],
            collectors: vec![Collector::Sinsp],
        }
    }

    /// With these in place of its own. An empty list changes nothing.
    pub fn with(self, arms: &[Arm], loads: &[Load], collectors: &[Collector]) -> Self {
        let arms = [in_order(arms, &self.arms), vec![Arm::Default]].concat();
        Self {
            rounds: self.rounds,
            arms: in_order(&arms, &[]),
            loads: in_order(loads, &self.loads),
            collectors: in_order(collectors, &self.collectors),
        }
    }

    /// What a leg runs. As in the paper, eAudit and the ablations get only the heaviest loads.
    pub fn loads_of(&self, leg: Leg) -> Vec<Load> {
        let runs = |load: &Load| match (leg.collector, leg.arm) {
            (Collector::Eaudit, arm) => {
                !arm.is_ablation() && matches!(load, Load::Find | Load::Nginx)
            }
            (_, arm) if arm.is_ablation() => {
                matches!(load, Load::Find | Load::Nginx | Load::Postmark)
            }
            (_, Arm::Profiled) => load.is_application(),
            _ => true,
        };
        self.loads.iter().copied().filter(runs).collect()
    }

    /// In order. Every other round runs the arms backwards, so that a drift favours none.
    pub fn legs(&self) -> Vec<Leg> {
        let mut legs = Vec::new();
        for &collector in &self.collectors {
            let mut arms = self.arms.clone();
            for round in 0..self.rounds {
                legs.extend(arms.iter().map(|&arm| Leg {
                    collector,
                    round,
                    arm,
                }));
                arms.reverse();
            }
        }
        legs.retain(|&leg| !self.loads_of(leg).is_empty());
        legs
    }
}
