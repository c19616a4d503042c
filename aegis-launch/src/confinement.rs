//! Whether a child of this process could be the daemon. It inherits whatever confines us.

use std::fs;
use std::os::unix::fs::MetadataExt;

use nix::sys::statvfs::{FsFlags, statvfs};

/// The kernel gives the initial namespaces these inodes on every host.
const HOST_NAMESPACES: [(&str, u64); 2] = [
    ("user", aegis_feed::host::INITIAL_USER_NAMESPACE),
    ("pid", 0xEFFF_FFFC),
];
const CAP_SYS_ADMIN: u32 = 21;

/// From the text of `/proc/self/status`.
fn obstacle_in(status: &str) -> Option<&'static str> {
    let field = |name: &str| status.lines().find_map(|line| line.strip_prefix(name));
    let capabilities = field("CapEff:").and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok());
    if capabilities.unwrap_or(0) & 1 << CAP_SYS_ADMIN == 0 {
        return Some("lacks CAP_SYS_ADMIN");
    }
    field("Seccomp:")
        .is_some_and(|mode| mode.trim() != "0")
        .then_some("is confined by a seccomp filter")
}

/// What this process is, that keeps it from starting the daemon.
pub fn obstacle() -> Option<&'static str> {
    let is_own = |&(kind, host): &(&str, u64)| {
        fs::metadata(format!("/proc/self/ns/{kind}")).is_ok_and(|namespace| namespace.ino() != host)
    };
    if HOST_NAMESPACES.iter().any(is_own) {
        return Some("is in a container");
    }
    let status = fs::read("/proc/self/status").unwrap_or_default();
    obstacle_in(&String::from_utf8_lossy(&status)).or_else(|| {
        statvfs("/sys/fs/bpf")
            .is_ok_and(|mount| mount.flags().contains(FsFlags::ST_RDONLY))
            .then_some("may not write to /sys/fs/bpf")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_unfiltered_process_with_cap_sys_admin_has_no_obstacle() {
        let of = |capabilities: &str, seccomp: u32| {
            obstacle_in(&format!(
                "Name:\tCapEff: 0\nCapEff:\t{capabilities}\nSeccomp:\t{seccomp}\n"
            ))
        };
        assert_eq!(of("000001ffffffffff", 0), None);
        assert!(of("000001ffffffffff", 2).unwrap().contains("seccomp"));
        // A least-privileged Falco.
        assert!(of("000000c001080000", 0).unwrap().contains("CAP_SYS_ADMIN"));
        assert!(obstacle_in("").is_some());
    }
}
