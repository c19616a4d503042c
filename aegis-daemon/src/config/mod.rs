//! The config file: `docs/configuration.md`.

mod collectors;
mod file;
mod keys;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::Path;
use std::time::Duration;

use serde::Deserialize;

pub use aegis_sched::Policy;
pub use file::Error;

/// Where the config is, unless `--config` says otherwise. It need not exist.
pub const DEFAULT_PATH: &str = "/etc/aegis/aegis.toml";
/// The range of a queue's waiting time.
pub const WAITS: RangeInclusive<Duration> = Duration::from_micros(50)..=Duration::from_secs(1);
/// The largest config file.
pub const MAX_BYTES: u64 = 64 * 1024;

/// Whether floods are slowed.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Mode {
    /// They are.
    Enforce,
    /// They are not, and the daemon only reports.
    Observe,
    /// They are if this host allows it. Any host that can observe does.
    Auto,
}

impl Mode {
    /// Every mode.
    pub const ALL: &[Self] = &[Self::Enforce, Self::Observe, Self::Auto];

    /// Its name in flags and config.
    pub fn name(self) -> &'static str {
        match self {
            Self::Enforce => "enforce",
            Self::Observe => "observe",
            Self::Auto => "auto",
        }
    }
}

/// When the scheduler is attached beside the brake, on a host that can have it.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Scheduling {
    /// From a moment into a flood, until the host has been calm for `detach_after`.
    #[serde(rename = "on-flood")]
    OnFlood,
    /// For as long as Aegis enforces.
    Always,
    /// The brake protects alone.
    Never,
}

impl Scheduling {
    /// Every choice.
    pub const ALL: &[Self] = &[Self::OnFlood, Self::Always, Self::Never];

    /// Its name in flags and config.
    pub fn name(self) -> &'static str {
        match self {
            Self::OnFlood => "on-flood",
            Self::Always => "always",
            Self::Never => "never",
        }
    }
}

/// What the address for metrics must be.
pub const METRICS_ADDRESS: &str =
    r#"an IP address and a port, such as "127.0.0.1:9464" or "[::]:9464""#;

/// What happens to producers while a consumer is stalled.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum OnStall {
    /// They run, and their events are lost.
    Release,
    /// They stay held, with only the turns that `max_wait` gives them.
    Hold,
}

/// The daemon's settings, all checked.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Config {
    /// Whether floods are slowed.
    pub mode: Mode,
    /// When the scheduler is attached.
    pub scheduler: Scheduling,
    /// How long the host is calm, before a scheduler that a flood has brought goes.
    pub detach_after: Duration,
    /// How long the brake goes on with no daemon. No key sets it.
    pub lease_time: Duration,
    /// Where metrics are served, if anywhere.
    pub metrics: Option<SocketAddr>,
    /// What decides which task waits.
    pub policy: Policy,
    /// For the learned policies. The first serves a collector that has none. No key sets these.
    pub built_in_models: Vec<aegis_learn::Model>,
    /// Whether a task that behaves as before keeps the network's last answer.
    pub delta: bool,
    /// Whether to look for collectors.
    pub discover: bool,
    /// The waiting time of each non-primary queue, shortest first.
    pub waits: Vec<Duration>,
    /// Whether `waits` were chosen, and so outrank a calibration.
    pub has_own_waits: bool,
    /// How long a task runs when it is picked from the primary queue.
    pub slice: Duration,
    /// How long a flooding task runs when it is picked from any other.
    pub turn: Duration,
    /// How long the primary queue waits before it competes with the others.
    pub primary_bound: Duration,
    /// How long a task waits before it gets a turn whatever the rings say.
    pub max_wait: Duration,
    /// How long a consumer may fail to drain before it counts as stalled.
    pub stall_timeout: Duration,
    /// What happens then.
    pub on_stall: OnStall,
    /// Cgroups that keep a budget of events at the red mark, relative to the cgroup root.
    pub critical_cgroups: Vec<String>,
    /// Cgroups that are never slowed, even if events are lost. A `*` stands for any part of a name.
    pub never_slow: Vec<String>,
    /// Kubernetes namespaces whose pods are never slowed.
    pub never_slow_namespaces: Vec<String>,
    /// Cgroups, written in the same way, that are slowed by no more than so many percent.
    pub slow_at_most: BTreeMap<String, u32>,
    /// Collectors that the config describes, for an adapter to find.
    pub collectors: Vec<aegis_feed::Description>,
}

/// Waiting times that span the same budgets, whatever the number of queues.
fn default_waits(queues: usize) -> Vec<Duration> {
    let waits_ms: &[u64] = match queues {
        1 => &[4],
        2 => &[2, 16],
        3 => &[1, 4, 16],
        _ => &[1, 3, 9, 27],
    };
    waits_ms
        .iter()
        .copied()
        .map(Duration::from_millis)
        .collect()
}

impl Default for Config {
    fn default() -> Self {
        let services = ["ssh", "sshd", "kubelet", "containerd", "crio", "docker"]
            .map(|service| format!("system.slice/{service}.service"));
        Self {
            mode: Mode::Enforce,
            scheduler: Scheduling::OnFlood,
            detach_after: Duration::from_secs(60),
            lease_time: crate::handover::LEASE_TIME,
            metrics: None,
            policy: Policy::Rules,
            built_in_models: Vec::new(),
            delta: true,
            discover: true,
            waits: default_waits(3),
            has_own_waits: false,
            slice: Duration::from_millis(3),
            turn: Duration::from_millis(1),
            primary_bound: Duration::from_millis(1),
            max_wait: Duration::from_secs(2),
            stall_timeout: Duration::from_secs(2),
            on_stall: OnStall::Release,
            critical_cgroups: ["init.scope".into()].into_iter().chain(services).collect(),
            never_slow: Vec::new(),
            never_slow_namespaces: Vec::new(),
            slow_at_most: BTreeMap::new(),
            collectors: Vec::new(),
        }
    }
}

impl Config {
    /// How long the scheduler outlasts a flood, unless it is always attached. With no guard, nothing would bring it.
    pub(crate) fn calm_time(&self) -> Option<Duration> {
        (self.scheduler == Scheduling::OnFlood && self.policy.holds()).then_some(self.detach_after)
    }

    /// Reads the text of a file. An error starts with its name.
    pub fn parse(name: &str, bytes: &[u8]) -> Result<Self, Error> {
        file::parse(name, bytes)
    }

    /// Reads the named file, or else [`DEFAULT_PATH`] if there is one.
    pub fn load(path: Option<&Path>) -> Result<Self, Error> {
        let default = Path::new(DEFAULT_PATH);
        match path {
            Some(path) => file::read(path),
            None if default.is_symlink() || default.try_exists().unwrap_or(true) => {
                file::read(default)
            }
            None => Ok(Self::default()),
        }
    }
}
