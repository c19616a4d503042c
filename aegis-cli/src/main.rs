//! The `aegis` command.

mod arguments;
mod calibrate;
mod doctor;
mod log;
mod model;
mod output;
mod report;
mod run;
mod status;
mod switch;
mod top;
mod train;

use std::process::ExitCode;

use aegis_feed::{Adapter, Description};
use anyhow::Result;
use clap::Parser;
use tracing::Level;

use arguments::{Arguments, Command, ModelCommand};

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

fn execute(command: Command) -> Result<ExitCode> {
    let is_yes = match command {
        Command::Report(flags) => return report::run(&flags),
        Command::Run(flags) => run::run(&flags, adapters),
        Command::Reload => run::reload(),
        Command::Restore => aegis_daemon::priority::restore().map(|()| true),
        Command::Top => top::run(),
        Command::Off => switch::off(),
        Command::On => switch::on(),
        Command::Calibrate => calibrate::run(),
        Command::Train(flags) => train::run(&flags),
        Command::Model(ModelCommand::Show { file }) => model::show(file.as_deref()),
        Command::Model(ModelCommand::Load { file }) => model::load(&file),
        Command::Status { json } => status::show(json),
        Command::Doctor { config, json } => doctor::show(config.as_deref(), json),
        Command::Generate { folder } => arguments::generate(&folder),
    }?;
    Ok(if is_yes {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let level = match &arguments.command {
        _ if arguments.verbose => Level::DEBUG,
        // It was not asked for by anyone who reads its log.
        Command::Run(flags) if flags.on_demand => Level::WARN,
        _ => Level::INFO,
    };
    let log = log::start(arguments.log_format, level);
    execute(arguments.command).unwrap_or_else(|error| {
        log.fail(&error);
        ExitCode::FAILURE
    })
}
