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
display_as_flag!(Arm, Load, Heat, Collector);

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
    /// Aegis with the `learned` policy, always attached
    Learned,
    /// Aegis with no scheduler
    Brake,
    /// Aegis with its scheduler always attached
    Always,
    /// Aegis as it ships
    Rules,
    /// Another build of Aegis, which --baseline names
    Baseline,
    /// Aegis as it ships, while the kernel times each BPF program, which slows them all
    Profiled,
    /// As `learned`, with one non-primary queue, in place of three
    OneQueue,
    /// With two
    TwoQueues,
    /// With four
    FourQueues,
    /// With three whose waiting times are evenly spaced
    LinearWaits,
    /// With a model that was shown only the task's features
    TaskFeatures,
    /// With one that was shown only the provenance features
    ProvenanceFeatures,
    /// With no delta function
    NoDelta,
}

impl Arm {
    /// Whether it runs without Aegis.
    pub fn is_rival(self) -> bool {
        self <= Self::Rusty
    }

    fn is_ablation(self) -> bool {
        self >= Self::OneQueue
    }

    /// The file of its own model, if it has one.
    pub fn model(self) -> Option<String> {
        matches!(self, Self::TaskFeatures | Self::ProvenanceFeatures)
            .then(|| format!("{self}.model"))
    }

    /// The two that most targets compare run one after the other, between the rivals and the rest.
    fn place(self) -> u8 {
        match self {
            Self::Default => 1,
            Self::Rules | Self::Baseline => 2,
            _ if self.is_rival() => 0,
            _ => 3,
        }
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

    fn heat(self) -> Heat {
        match self {
            Self::Find | Self::WakeUp => Heat::Floods,
            Self::Nginx | Self::Redis | Self::Postmark => Heat::Busy,
            _ if self.is_application() => Heat::Calm,
            _ => Heat::Latencies,
        }
    }
}

/// A few loads, which every arm runs before any runs the next few: a host's speed drifts.
#[derive(Clone, Copy, Debug, PartialEq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Heat {
    /// Those with 288 processes.
    Floods,
    /// The other applications that make many events.
    Busy,
    /// Those that mostly compute.
    Calm,
    /// The operations.
    Latencies,
}

/// Whose events are counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Collector {
    /// `sinsp-example`
    Sinsp,
    /// The same with a few filter rules, which slow its consumer so that a flood outruns it
    SlowSinsp,
    /// eAudit, which must have been named
    Eaudit,
}

/// One arm's part of one heat, beside one collector.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Leg {
    /// Whose events are counted.
    pub collector: Collector,
    /// From 0.
    pub round: usize,
    /// Which loads.
    pub heat: Heat,
    /// How the host is run.
    pub arm: Arm,
}

impl Leg {
    /// Whether the two are compared with each other.
    pub fn is_in_heat_of(self, other: Self) -> bool {
        self == Self {
            arm: self.arm,
            ..other
        }
    }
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
    /// Whether the paper's worst cases follow.
    pub has_worst_case: bool,
}

fn in_order<T: Ord + Clone>(chosen: &[T], otherwise: &[T]) -> Vec<T> {
    let mut values = if chosen.is_empty() { otherwise } else { chosen }.to_vec();
    values.sort();
    values.dedup();
    values
}

impl Plan {
    /// Everything but the baseline.
    pub fn whole() -> Self {
        let arms = Arm::value_variants().iter().copied();
        Self {
            rounds: 5,
            arms: arms.filter(|&arm| arm != Arm::Baseline).collect(),
            loads: Load::value_variants().into(),
            collectors: Collector::value_variants().into(),
            has_worst_case: true,
        }
    }

    /// The least that gives each target a figure.
    pub fn quick() -> Self {
        use Load::{Call, Find, Openssl, Pipe, Socket, WakeUp};
        Self {
            rounds: 3,
            arms: vec![Arm::Default, Arm::OwnCpu, Arm::Rules, Arm::Profiled],
            loads: vec![Find, Openssl, Call, Pipe, Socket, WakeUp],
            collectors: vec![Collector::Sinsp],
            has_worst_case: false,
        }
    }

    /// With these in place of its own. An empty list changes nothing. A subset has no worst case.
    pub fn with(self, arms: &[Arm], loads: &[Load], collectors: &[Collector]) -> Self {
        let is_whole = arms.is_empty() && loads.is_empty() && collectors.is_empty();
        let arms = [in_order(arms, &self.arms), vec![Arm::Default]].concat();
        Self {
            rounds: self.rounds,
            arms: in_order(&arms, &[]),
            loads: in_order(loads, &self.loads),
            collectors: in_order(collectors, &self.collectors),
            has_worst_case: self.has_worst_case && is_whole,
        }
    }

    /// With the baseline too, and the arm that it is to be compared with.
    pub fn with_baseline(mut self) -> Self {
        self.arms.extend([Arm::Rules, Arm::Baseline]);
        self.arms = in_order(&self.arms, &[]);
        self
    }

    /// What a leg runs. The ablations differ only in a flood that is paced.
    pub fn loads_of(&self, leg: Leg) -> Vec<Load> {
        let runs = |load: &Load| match (leg.collector, leg.arm) {
            (Collector::SlowSinsp, Arm::Profiled) => *load == Load::Find,
            (Collector::SlowSinsp, _) => load.heat() == Heat::Floods,
            (_, arm) if arm.is_ablation() => false,
            (Collector::Eaudit, _) => matches!(load, Load::Find | Load::Nginx),
            (_, Arm::Profiled) => load.is_application(),
            _ => true,
        };
        let of_heat = self.loads.iter().filter(|load| load.heat() == leg.heat);
        of_heat.copied().filter(runs).collect()
    }

    /// In order. Every other round runs the arms backwards, so that a drift favours none.
    pub fn legs(&self) -> Vec<Leg> {
        let mut legs = Vec::new();
        for &collector in &self.collectors {
            let mut arms = self.arms.clone();
            arms.sort_by_key(|arm| arm.place());
            for round in 0..self.rounds {
                for &heat in Heat::value_variants() {
                    legs.extend(arms.iter().map(|&arm| Leg {
                        collector,
                        round,
                        heat,
                        arm,
                    }));
                }
                arms.reverse();
            }
        }
        legs.retain(|&leg| !self.loads_of(leg).is_empty());
        legs
    }
}
