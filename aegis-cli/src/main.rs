//! The `aegis` command.

mod calibrate;
mod doctor;
mod model;
mod output;
mod run;
mod status;
mod switch;
mod train;

use std::path::PathBuf;
use std::process::ExitCode;

use aegis_feed::{Adapter, Description};
use aegis_sched::config::{Config, Policy};
use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Parser, Subcommand};
use tracing::Level;

/// Every collector that `aegis run` finds by itself. The first adapter that knows one serves it.
fn adapters(described: &[Description]) -> Vec<Box<dyn Adapter>> {
    vec![
        Box::new(generic_adapter::Generic::new(described)),
        Box::new(sysdig_adapter::Sysdig),
        Box::<sysdig_adapter::KernelModule>::default(),
        Box::new(eaudit_adapter::Eaudit),
        Box::<auditd_adapter::Auditd>::default(),
    ]
}

/// A CPU scheduler that slows a flood of system calls to a security collector's pace, so that the
/// collector drops no event.
#[derive(Parser)]
#[command(name = "aegis", version)]
struct Arguments {
    /// Log more, including what the kernel's verifier says
    #[arg(long, short, global = true)]
    verbose: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Attach the scheduler and protect collectors, until a signal comes
    Run {
        /// The config file [default: /etc/aegis/aegis.toml, if there is one]
        #[arg(long, value_name = "FILE")]
        config: Option<PathBuf>,
        /// What picks a task's queue, in place of the config's choice
        #[arg(long, value_parser = policy_parser())]
        policy: Option<Policy>,
        /// Do not look for collectors: protect only those that register
        #[arg(long)]
        no_discover: bool,
        /// Leave with the last collector. The plugin and `eaudit` start the daemon this way
        #[arg(long)]
        on_demand: bool,
    },
    /// Show what is protected. Exits 0 only while attached, with a healthy feed
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Detach the scheduler at once, and keep it off through restarts and reboots
    Off,
    /// Let it attach again
    On,
    /// Load the host for a few minutes, to find the queues' waiting times
    Calibrate,
    /// Learn a model from the running host, and install it if it is better
    Train(train::Flags),
    /// Inspect a model of the learned policy, or swap one in
    #[command(subcommand)]
    Model(ModelCommand),
    /// Say whether this host can run Aegis. Exits 0 only if it can
    Doctor {
        /// The config file to check [default: /etc/aegis/aegis.toml, if there is one]
        #[arg(long, value_name = "FILE")]
        config: Option<PathBuf>,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(Subcommand)]
enum ModelCommand {
    /// Draw which queue a model picks, by event rate and ring fill
    Show {
        /// The model [default: the one for Falco and sysdig]
        file: Option<PathBuf>,
    },
    /// Keep a model for its collector, and swap it in with no restart
    Load {
        /// The model
        file: PathBuf,
    },
}

fn policy_parser() -> impl TypedValueParser<Value = Policy> {
    let policies = || Policy::ALL.iter().copied();
    PossibleValuesParser::new(policies().map(Policy::name)).try_map(move |name| {
        policies()
            .find(|policy| policy.name() == name)
            .ok_or("no such policy")
    })
}

/// Returns whether the answer to the command's question is yes.
fn execute(command: Command) -> Result<bool> {
    match command {
        Command::Run {
            config,
            policy,
            no_discover,
            on_demand,
        } => {
            let built_in_models = model::built_in()?;
            let config = Config::load(config.as_deref()).map(|mut config| {
                config.policy = policy.unwrap_or(config.policy);
                config.built_in_models = built_in_models;
                config.discover &= !no_discover;
                config
            });
            let adapters = adapters(config.as_ref().map_or(&[], |config| &config.collectors));
            run::run(config, adapters, on_demand)
        }
        Command::Off => switch::off(),
        Command::On => switch::on(),
        Command::Calibrate => calibrate::run(),
        Command::Train(flags) => train::run(&flags),
        Command::Model(ModelCommand::Show { file }) => model::show(file.as_deref()),
        Command::Model(ModelCommand::Load { file }) => model::load(&file),
        Command::Status { json } => status::show(json),
        Command::Doctor { config, json } => doctor::show(config.as_deref(), json),
    }
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    tracing_subscriber::fmt()
        .with_writer(|| output::Log)
        .with_target(false)
        .log_internal_errors(false)
        .with_max_level(match arguments.command {
            _ if arguments.verbose => Level::DEBUG,
            // It was not asked for by anyone who reads its log.
            Command::Run {
                on_demand: true, ..
            } => Level::WARN,
            _ => Level::INFO,
        })
        .init();
    match execute(arguments.command) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            aegis_feed::log::write(&format!("aegis: {error:#}"));
            ExitCode::FAILURE
        }
    }
}
