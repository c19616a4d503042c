//! Who is privileged on the host itself, and not only in a user namespace of their own.

use std::fs;
use std::os::unix::fs::MetadataExt;

use aegis_feed::host::INITIAL_USER_NAMESPACE;
use anyhow::{Result, ensure};
use caps::CapSet;
use caps::Capability::{self, CAP_BPF, CAP_SYS_ADMIN};

/// Whether a process, given as its id or `self`, is in the initial user namespace.
pub(crate) fn in_initial_user_namespace(process: impl std::fmt::Display) -> bool {
    match fs::metadata(format!("/proc/{process}/ns/user")) {
        Ok(namespace) => namespace.ino() == INITIAL_USER_NAMESPACE,
        // A kernel without user namespaces has no such link for anyone.
        Err(_) => fs::symlink_metadata("/proc/self/ns/user").is_err(),
    }
}

fn has_any(pid: Option<u32>, set: CapSet, wanted: &[Capability]) -> bool {
    let held = caps::read(pid.map(|pid| pid as i32), set);
    held.is_ok_and(|held| wanted.iter().any(|one| held.contains(one)))
}

/// Whether a process could have loaded a collector's probes. Some have a capability in effect only while they use it.
pub(crate) fn could_be_collector(pid: u32) -> bool {
    has_any(Some(pid), CapSet::Permitted, &[CAP_SYS_ADMIN, CAP_BPF])
        && in_initial_user_namespace(pid)
}

/// Whether a process may change what the daemon does. One outside our PID namespace, with the id 0, cannot be checked.
pub(crate) fn may_command(pid: u32) -> bool {
    pid != 0
        && has_any(Some(pid), CapSet::Effective, &[CAP_SYS_ADMIN])
        && in_initial_user_namespace(pid)
}

/// Whether this process may load BPF programs and open other processes' maps.
pub(crate) fn may_run_aegis() -> bool {
    has_any(None, CapSet::Effective, &[CAP_SYS_ADMIN]) && in_initial_user_namespace("self")
}

/// Refuses a command to a process that the daemon would not obey. `action` follows "may".
pub fn ensure_admin(action: &str) -> Result<()> {
    ensure!(
        nix::unistd::geteuid().is_root() && may_run_aegis(),
        "only root with CAP_SYS_ADMIN on the host may {action}; run this as root, outside any sandbox"
    );
    Ok(())
}
