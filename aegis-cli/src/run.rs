//! `aegis run` and `aegis reload`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use aegis_daemon::Adapters;
use aegis_daemon::config::{self, Config, Mode, Policy, Scheduling};
use aegis_feed::{Client, SOCKET_PATH};
use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};

#[derive(Clone, clap::Args)]
pub struct Flags {
    /// The config file [default: /etc/aegis/aegis.toml, if there is one]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Slow floods, or only report them [default: enforce]
    #[arg(long, value_parser = one_of(Mode::ALL, Mode::name))]
    mode: Option<Mode>,
    /// When to attach the scheduler beside the brake, if this host can have it [default: on-flood]
    #[arg(long, value_parser = one_of(Scheduling::ALL, Scheduling::name))]
    scheduler: Option<Scheduling>,
    /// What decides which task waits [default: rules]
    #[arg(long, value_parser = one_of(Policy::ALL, Policy::name))]
    policy: Option<Policy>,
    /// Serve /metrics, /healthz and /readyz there, such as 127.0.0.1:9464
    #[arg(long, value_name = "ADDR", value_parser = metrics_address)]
    metrics: Option<SocketAddr>,
    /// How long the brake goes on with no daemon, for the next to take over [default: 30]
    #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u64).range(30..=600))]
    handover_seconds: Option<u64>,
    /// Do not look for collectors: protect only those that register
    #[arg(long)]
    no_discover: bool,
    /// Leave with the last collector. The plugin and `eaudit` start the daemon this way
    #[arg(long)]
    pub on_demand: bool,
}

fn one_of<T: Copy + Send + Sync>(
    all: &'static [T],
    name: fn(T) -> &'static str,
) -> impl TypedValueParser<Value = T> {
    let names = all.iter().copied().map(name);
    PossibleValuesParser::new(names).try_map(move |given| {
        all.iter()
            .copied()
            .find(|&one| name(one) == given)
            .ok_or("no such value")
    })
}

fn metrics_address(text: &str) -> Result<SocketAddr, String> {
    text.parse()
        .map_err(|_| format!("write {}", config::METRICS_ADDRESS))
}

fn configure(flags: &Flags) -> Result<Config> {
    let mut config = Config::load(flags.config.as_deref())?;
    config.mode = flags.mode.unwrap_or(config.mode);
    config.scheduler = flags.scheduler.unwrap_or(config.scheduler);
    config.policy = flags.policy.unwrap_or(config.policy);
    config.metrics = flags.metrics.or(config.metrics);
    config.lease_time = (flags.handover_seconds).map_or(config.lease_time, Duration::from_secs);
    config.discover &= !flags.no_discover;
    config.built_in_models = crate::model::built_in(config.policy.decision())?;
    Ok(config)
}

/// Returns whether the daemon ran. `Ok(false)` is a failure that its starter will report.
pub fn run(flags: &Flags, adapters: Adapters) -> Result<bool> {
    let own = flags.clone();
    aegis_daemon::run(Box::new(move || configure(&own)), adapters, flags.on_demand)
}

/// `aegis reload`.
pub fn reload() -> Result<bool> {
    let daemon = Client::connect(SOCKET_PATH)?;
    daemon.reload()?;
    let unmatched = crate::status::unmatched_paths(&daemon.status()?);
    let text = format!("The config has been reloaded.\n{unmatched}");
    crate::output::print(false, &(), text).map(|()| true)
}
