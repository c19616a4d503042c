//! Runs `ecapd` as if the user had: its output is ours, our signals are its, and its end is ours.

use std::env;
use std::ffi::OsString;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitCode, ExitStatus};

use std::thread;

use aegis_feed::host;
use anyhow::{Context, Result};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithOrigin;
use signal_hook::low_level::siginfo::Cause;

use crate::protection::{CONSUMER, Protection};
use crate::{family, flags, home};

/// A signal that we were started with ignored, as under `nohup`, stays ignored for eAudit.
fn signals_to_pass() -> Vec<i32> {
    let status = procfs::process::Process::myself().and_then(|us| us.status());
    let ignored = status.map_or(0, |status| status.sigign);
    // A shell ignores SIGINT in a background job, and eAudit catches it all the same.
    let is_passed = |&signal: &i32| signal == SIGINT || ignored & 1 << (signal - 1) == 0;
    [SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGUSR1, SIGUSR2]
        .into_iter()
        .filter(is_passed)
        .collect()
}

/// The script and `time` pass no signal on, and die of some. So the consumer alone gets it, and
/// empties its ring while they wait for it. Until it is known, everyone does.
fn pass_signals(mut signals: SignalsInfo<WithOrigin>) {
    for origin in &mut signals {
        // A key at the terminal has signalled the whole process group already.
        let is_from_key = origin.cause == Cause::Kernel && origin.signal != SIGHUP;
        if is_from_key {
            continue;
        }
        // It fails only for a process that has just exited.
        let pass = |pidfd: &OwnedFd| host::send_signal(pidfd.as_fd(), origin.signal).unwrap_or(());
        match CONSUMER.get() {
            Some(consumer) => pass(consumer),
            None => family::descendants().iter().for_each(|it| pass(&it.pidfd)),
        }
    }
}

fn end_as(status: ExitStatus) -> ExitCode {
    if let Some(signal) = status.signal() {
        let _ = signal_hook::low_level::emulate_default_handler(signal);
    }
    ExitCode::from(status.code().unwrap_or(128 + status.signal().unwrap_or(0)) as u8)
}

/// Captures until `ecapd` ends.
pub fn run(arguments: Vec<OsString>) -> Result<ExitCode> {
    let ecapd = home::ecapd()?;
    let flags = flags::read(
        arguments,
        &env::current_dir().context("cannot find the current folder")?,
    );
    let protection = (!flags.asks_for_help).then(Protection::open);

    nix::sys::prctl::set_child_subreaper(true)?;
    let signals = SignalsInfo::<WithOrigin>::new(signals_to_pass())?;
    let mut child = Command::new(&ecapd)
        .args(flags.words)
        .current_dir(ecapd.parent().unwrap_or(&ecapd))
        .spawn()
        .with_context(|| format!("cannot run {}", ecapd.display()))?;
    thread::spawn(|| pass_signals(signals));
    if let Some(protection) = protection {
        thread::spawn(|| protection.keep());
    }

    let status = child.wait()?;
    // A signal that has killed the script leaves the consumer to us, still writing its file.
    let wait_in_our_group = || nix::sys::wait::waitpid(nix::unistd::Pid::from_raw(0), None);
    while status.signal().is_some() && wait_in_our_group() != Err(nix::Error::ECHILD) {}
    Ok(end_as(status))
}
