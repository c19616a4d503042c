//! The processes that `ecapd` has started. It is a script, and the consumer is two levels down.

use std::fs;
use std::os::fd::OwnedFd;

use nix::unistd::getsid;
use procfs::process::Process;

/// One of them, held by a pidfd so that no reused id can stand in for it.
pub struct Member {
    pub pid: u32,
    pub pidfd: OwnedFd,
}

fn parent_of(pid: u32) -> Option<u32> {
    Some(Process::new(pid as i32).ok()?.stat().ok()?.ppid as u32)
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
            let pidfd = aegis_feed::host::pidfd_of(pid);
            // Asked again with the pidfd open, in case the id has changed hands.
            if let Ok(pidfd) = pidfd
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
    use std::os::unix::ffi::OsStrExt;

    #[test]
    fn no_name_hides_a_processs_parent() {
        let folder = tempfile::tempdir().unwrap();
        let program = folder
            .path()
            .join(std::ffi::OsStr::from_bytes(b"\xff\n) S 1 (x"));
        std::os::unix::fs::symlink("/bin/sh", &program).unwrap();
        let mut shell = std::process::Command::new(program);
        let mut child = shell.stdin(std::process::Stdio::piped()).spawn().unwrap();
        let is_found = descendants().iter().any(|member| member.pid == child.id());
        child.wait().unwrap();
        assert!(is_found);
    }
}
