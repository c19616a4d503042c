//! The facts about this host that decide whether Aegis can run on it.

use std::fs;
use std::path::Path;

use aegis_feed::text::printable;
use aegis_guard::cpus;
use libbpf_rs::btf::Btf;
use libbpf_rs::btf::types::Enum;
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};
use nix::sys::statvfs::FsFlags;
use procfs::KernelVersion;

use crate::privilege;

const SCHED_EXT: &str = "/sys/kernel/sched_ext";
pub const BPF_FS: &str = "/sys/fs/bpf";
pub const TRACE_FS: &str = "/sys/kernel/tracing";

/// What was found.
#[derive(Clone, Debug, Default)]
pub struct Host {
    pub kernel: String,
    /// `ID` and `VERSION_ID` from os-release.
    pub distribution: (String, String),
    pub is_too_old: bool,
    pub has_sched_ext: bool,
    pub has_btf: bool,
    pub is_privileged: bool,
    pub has_writable_bpf_fs: bool,
    pub has_tracefs: bool,
    pub isolated_cpus: Vec<u32>,
    pub cpu_count: usize,
}

fn read_line(path: impl AsRef<Path>) -> Option<String> {
    Some(printable(
        String::from_utf8_lossy(&fs::read(path).ok()?).trim(),
    ))
}

/// In a pod, the first process is the node's, and so is the kernel.
fn os_release(key: &str) -> String {
    let mut paths = ["/proc/1/root/etc/os-release", "/etc/os-release"].into_iter();
    let text = paths
        .find_map(|path| fs::read_to_string(path).ok())
        .unwrap_or_default();
    let value = text
        .lines()
        .find_map(|line| line.strip_prefix(key)?.strip_prefix('='));
    value.unwrap_or_default().trim_matches('"').into()
}

/// A distribution may have given an older kernel newer BPF, as RHEL 9 has its 5.14. So such a kernel is
/// judged by whether it has the last helper that the guard needs.
fn is_too_old() -> bool {
    let has_helper = |btf: Btf<'_>| {
        btf.type_by_name::<Enum>("bpf_func_id")
            .is_some_and(|helpers| {
                let mut names = helpers.iter().filter_map(|helper| helper.name);
                names.any(|name| name == "BPF_FUNC_task_pt_regs")
            })
    };
    KernelVersion::current().is_ok_and(|version| version < KernelVersion::new(5, 15, 0))
        && !Btf::from_vmlinux().is_ok_and(has_helper)
}

fn lacks_attach_fix(version: KernelVersion) -> bool {
    let fixed_from = match (version.major, version.minor) {
        (6, 12) => 78,
        (6, 18) => 20,
        (6, 19) => 9,
        (major, _) => return major < 7,
    };
    version.patch < fixed_from
}

/// Whether this kernel can hang if an ordinary thread attaches a scheduler to a saturated host (CVE-2026-43392).
pub fn can_hang_on_attach() -> bool {
    KernelVersion::current().map_or(true, lacks_attach_fix)
}

/// The name of the sched_ext scheduler that is attached, unless it is Aegis's.
pub fn other_scheduler() -> Option<String> {
    read_line(Path::new(SCHED_EXT).join("state")).filter(|state| state != "disabled")?;
    read_line(Path::new(SCHED_EXT).join("root/ops")).filter(|name| name != aegis_sched::NAME)
}

impl Host {
    pub fn examine() -> Self {
        Self {
            kernel: read_line("/proc/sys/kernel/osrelease").unwrap_or_default(),
            distribution: (os_release("ID"), os_release("VERSION_ID")),
            is_too_old: is_too_old(),
            has_sched_ext: Path::new(SCHED_EXT).exists(),
            has_btf: Path::new("/sys/kernel/btf/vmlinux").exists(),
            is_privileged: privilege::may_run_aegis(),
            has_writable_bpf_fs: statfs(BPF_FS).is_ok_and(|mount| {
                mount.filesystem_type() == BPF_FS_MAGIC
                    && !mount.flags().contains(FsFlags::ST_RDONLY)
            }),
            has_tracefs: Path::new(TRACE_FS).join("events").exists(),
            isolated_cpus: cpus::list("isolated").unwrap_or_default(),
            cpu_count: cpus::list("possible").map_or(0, |cpus| cpus.len()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_releases_that_are_known_to_have_the_fix_may_attach_from_an_ordinary_thread() {
        let lacks = |release: &str| lacks_attach_fix(release.parse().unwrap());
        assert_eq!(
            ["6.12.77", "6.17.99", "6.18.15+deb13"].map(lacks),
            [true; 3]
        );
        assert_eq!(["6.12.78", "6.19.9", "7.0.0"].map(lacks), [false; 3]);
    }
}
