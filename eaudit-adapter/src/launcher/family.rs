//! The processes that `ecapd` has started. It is a script, and the consumer is two levels down.

use std::fs;
use std::os::fd::OwnedFd;

use nix::unistd::getsid;
use rustix::process::{Pid, PidfdFlags, pidfd_open};

/// One of them, held by a pidfd so that no reused id can stand in for it.
pub struct Member {
    pub pid: u32,
    pub pidfd: OwnedFd,
}

/// The name, in brackets before it, may have any bytes in it.
fn parent_in(stat: &[u8]) -> Option<u32> {
    let fields = stat.rsplit(|&byte| byte == b')').next()?;
    str::from_utf8(fields)
        .ok()?
        .split_ascii_whitespace()
        .nth(1)?
        .parse()
        .ok()
}

fn parent_of(pid: u32) -> Option<u32> {
    parent_in(&fs::read(format!("/proc/{pid}/stat")).ok()?)
}

/// Every descendant of this process, parents first. A daemon that it has started has left the session.
pub fn descendants() -> Vec<Member> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let everyone: Vec<(u32, u32)> = pids
        .filter(|&pid: &u32| getsid(Some(nix::unistd::Pid::from_raw(pid as i32))) == getsid(None))
        .filter_map(|pid| Some((pid, parent_of(pid)?)))
        .collect();

    let (mut family, mut parents) = (Vec::new(), vec![std::process::id()]);
    while let Some(parent) = parents.pop() {
        for &(pid, _) in everyone.iter().filter(|(_, its)| *its == parent) {
            let pidfd = Pid::from_raw(pid as i32).map(|pid| pidfd_open(pid, PidfdFlags::empty()));
            // Asked again with the pidfd open, in case the id has changed hands.
            if let Some(Ok(pidfd)) = pidfd
                && parent_of(pid) == Some(parent)
            {
                family.push(Member { pid, pidfd });
                parents.push(pid);
            }
        }
    }
    family
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn no_name_hides_a_processs_parent(name: Vec<u8>, parent: u32) {
            let stat = [b"7 (", &name[..], format!(") S 1) S {parent} 7 7").as_bytes()].concat();
            prop_assert_eq!(parent_in(&stat), Some(parent));
        }
    }
}
