//! Who is privileged on the host itself, and not only in a user namespace of their own.

use std::fs;
use std::os::unix::fs::MetadataExt;

use aegis_feed::host::INITIAL_USER_NAMESPACE;
use caps::CapSet;
use caps::Capability::{self, CAP_BPF, CAP_SYS_ADMIN};

/// Whether a process, given as its id or `self`, is in the initial user namespace.
pub fn in_initial_user_namespace(process: impl std::fmt::Display) -> bool {
    match fs::metadata(format!("/proc/{process}/ns/user")) {
        Ok(namespace) => namespace.ino() == INITIAL_USER_NAMESPACE,
        // A kernel without user namespaces has no such link for anyone.
        Err(_) => fs::symlink_metadata("/proc/self/ns/user").is_err(),
    }
}

fn has_any(pid: Option<u32>, wanted: &[Capability]) -> bool {
    let effective = caps::read(pid.map(|pid| pid as i32), CapSet::Effective);
    effective.is_ok_and(|set| wanted.iter().any(|one| set.contains(one)))
}

/// Whether a process could have loaded a collector's probes.
pub fn could_be_collector(pid: u32) -> bool {
    has_any(Some(pid), &[CAP_SYS_ADMIN, CAP_BPF]) && in_initial_user_namespace(pid)
}

/// Whether this process may load a scheduler and open other processes' maps.
pub fn may_run_aegis() -> bool {
    has_any(None, &[CAP_SYS_ADMIN]) && in_initial_user_namespace("self")
}
