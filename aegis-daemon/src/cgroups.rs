//! What the daemon reads from the cgroup tree.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::LazyLock;

use nix::libc;
use nix::sched::{CloneFlags, setns};
use nix::sys::statfs::{CGROUP_SUPER_MAGIC, statfs};

/// Where cgroup v2 is mounted, or below which each tree of v1 is.
pub const ROOT: &str = "/sys/fs/cgroup";
/// With v1, the guard tells tasks apart by this tree: systemd and the kubelet give each workload a cgroup in it.
const V1_ROOT: &str = "/sys/fs/cgroup/pids";
/// A longer path is cut, so that twenty fit in one reply whatever is in them.
const LONGEST_PATH_BYTES: usize = 400;

/// Whether the host has cgroup v1, alone or beside v2.
pub fn is_v1() -> bool {
    static IS_V1: LazyLock<bool> = LazyLock::new(|| {
        statfs(V1_ROOT).is_ok_and(|mount| mount.filesystem_type() == CGROUP_SUPER_MAGIC)
    });
    *IS_V1
}

fn tree() -> &'static Path {
    Path::new(if is_v1() { V1_ROOT } else { ROOT })
}

/// In a pod, `/proc` would give other processes' cgroups by their way from the pod's own, which has no names.
pub fn enter_host_namespace() {
    // Under systemd this is forbidden, and there is no need of it.
    let _ = File::open("/proc/1/ns/cgroup").map(|host| setns(host, CloneFlags::CLONE_NEWCGROUP));
}

/// A path as it is, and for the bare name of a service also the path that systemd gives it.
fn places_of(path: &str) -> impl Iterator<Item = String> + use<> {
    let is_service = path.ends_with(".service") && !path.contains('/');
    let of_service = is_service.then(|| match path.split_once('@') {
        Some((template, _)) => {
            let slice = template.replace('-', r"\x2d");
            format!("system.slice/system-{slice}.slice/{path}")
        }
        None => format!("system.slice/{path}"),
    });
    std::iter::once(path.into()).chain(of_service)
}

/// The ids of those of the cgroups that exist now. A cgroup's id is its directory's inode.
pub fn ids(paths: &[String]) -> BTreeSet<u64> {
    paths
        .iter()
        .flat_map(|path| places_of(path))
        .filter_map(|path| fs::metadata(tree().join(path)).ok())
        .map(|directory| directory.ino())
        .collect()
}

/// The same for one path, in which a `*` stands for any part of a name.
pub fn ids_matching(pattern: &str) -> impl Iterator<Item = u64> {
    let paths = places_of(pattern).flat_map(|pattern| {
        let parts = Vec::from_iter(pattern.split('*').map(glob::Pattern::escape));
        glob::glob(&format!("{}/{}", tree().display(), parts.join("*")))
    });
    let found = paths.flatten().flatten().flat_map(fs::metadata);
    found
        .filter(fs::Metadata::is_dir)
        .map(|directory| directory.ino())
}

/// Takes a path from [`path_of`].
pub fn exists(path: &str) -> bool {
    tree().join(path.trim_start_matches('/')).exists()
}

/// The path of the cgroup with this id, and its pod or its unit.
pub fn names_of(id: u64) -> Option<(String, Option<String>)> {
    let path = path_of(id)?;
    let owner = crate::owners::of(&path, Path::new(crate::owners::POD_LOGS));
    Some((path, owner))
}

/// The path of the cgroup with this id, as `/proc/PID/cgroup` gives it. It outlasts the process.
pub fn path_of(id: u64) -> Option<String> {
    /// `struct file_handle`: its size, `FILEID_KERNFS`, and the id.
    #[repr(C)]
    struct Handle(u32, i32, u64);
    let (root, handle) = (File::open(tree()).ok()?, Handle(8, 0xfe, id));
    let flags = libc::O_PATH | libc::O_CLOEXEC;
    // SAFETY: the handle is as long as it says, and the kernel only reads it.
    let fd = unsafe {
        libc::syscall(
            libc::SYS_open_by_handle_at,
            root.as_raw_fd(),
            &raw const handle,
            flags,
        )
    };
    // SAFETY: the kernel has just made this descriptor, and nothing else owns it.
    let directory = (fd >= 0).then(|| unsafe { OwnedFd::from_raw_fd(fd as RawFd) })?;
    let path = fs::read_link(format!("/proc/self/fd/{}", directory.as_raw_fd())).ok()?;
    let path = path
        .strip_prefix(tree())
        .ok()?
        .as_os_str()
        .as_encoded_bytes();
    Some(format!(
        "/{}",
        String::from_utf8_lossy(&path[..path.len().min(LONGEST_PATH_BYTES)])
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_service_is_found_by_its_name_alone() {
        let paths = ["nginx.service", "pg-db@*.service", "a/b.service", "web"];
        assert_eq!(
            paths.map(|path| places_of(path).nth(1).unwrap_or_default()),
            [
                "system.slice/nginx.service",
                r"system.slice/system-pg\x2ddb.slice/pg-db@*.service",
                "",
                ""
            ]
        );
    }
}
