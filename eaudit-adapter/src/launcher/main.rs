//! `eaudit --with-aegis [ecapd's flags]` captures with eAudit, under Aegis. Without that flag, this
//! hands over to eAudit's own `eaudit`.

mod capture;
mod family;
mod flags;
mod home;
mod protection;

use std::env;
use std::ffi::OsString;
use std::fmt::Display;

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use anyhow::{Context, Result};

const OWN_FLAG: &str = "--with-aegis";
/// What a shell exits with when it cannot find a command, or run it.
const CANNOT_RUN: u8 = 127;

/// Never on standard output, which may be the capture.
fn say(text: impl Display) {
    aegis_launch::log::write(&format!("eaudit: {text:#}"));
}

fn hand_over(arguments: Vec<OsString>) -> Result<ExitCode> {
    let (program, launchers) = home::own_eaudit()?;
    let mut command = Command::new(&program);
    let error = command
        .args(arguments)
        .env(home::LAUNCHERS, launchers)
        .exec();
    Err(error).with_context(|| format!("cannot run {}", program.display()))
}

fn main() -> ExitCode {
    let mut arguments: Vec<OsString> = env::args_os().skip(1).collect();
    let outcome = match arguments.iter().position(|word| word == OWN_FLAG) {
        Some(at) => {
            arguments.remove(at);
            capture::run(arguments)
        }
        None => hand_over(arguments),
    };
    outcome.unwrap_or_else(|error| {
        say(error);
        ExitCode::from(CANNOT_RUN)
    })
}
