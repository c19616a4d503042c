//! Runs a command in the guest's tree, on this machine's own kernel.

use std::fs;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};

use crate::cargo::Program;
use crate::guest;
use crate::tree::Tree;

/// The running kernel's.
pub fn release() -> Result<String> {
    Ok(fs::read_to_string("/proc/sys/kernel/osrelease")?
        .trim()
        .into())
}

/// Fails unless a scheduler could attach.
pub fn check() -> Result<()> {
    let release = release()?;
    let state = fs::read_to_string("/sys/kernel/sched_ext/state")
        .ok()
        .with_context(|| {
            format!("this kernel ({release}) has no sched_ext; leave out --native to use a guest")
        })?;
    ensure!(
        state.trim() == "disabled",
        "a sched_ext scheduler is attached already; stop it, or leave out --native to use a guest"
    );
    Ok(())
}

/// As [`guest::run`]. The command has mounts, processes and a loopback of its own.
pub fn run(tree: &Tree, programs: &[Program], command: &str) -> Result<()> {
    println!("==> This machine: Linux {}", release()?);
    guest::prepare_job(tree, programs, command)?;
    let mut init = tree.command("exec unshare --net /job/init", &[]);
    init.env("AEGIS_SYSTEMD", "false");
    guest::see_job_through(tree, init, guest::TIME_LIMIT, Stdio::inherit)
}
