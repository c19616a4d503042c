//! Says whose a cgroup is, in few columns.

use std::fs;
use std::path::Path;

use aegis_feed::text::printable;

/// The kubelet has a folder here for each pod, named `<namespace>_<name>_<uid>`.
pub const POD_LOGS: &str = "/var/log/pods";

/// Only at the kubelet's own place in the tree: anyone may name a cgroup of theirs like a pod's.
fn pod_uid(cgroup: &str) -> Option<String> {
    let mut names = cgroup.strip_prefix("/kubepods")?.split('/').skip(1);
    names.find_map(|name| {
        let uid = name
            .trim_end_matches(".slice")
            .rsplit_once("pod")?
            .1
            .replace('_', "-");
        (uid.len() >= 32
            && uid
                .bytes()
                .all(|byte| byte.is_ascii_hexdigit() || byte == b'-'))
        .then_some(uid)
    })
}

/// A pod's name, or else the end of the cgroup's path.
pub fn of(cgroup: &str, pod_logs: &Path, columns: usize) -> String {
    let pod = pod_uid(cgroup).map(|uid| {
        let mut folders = fs::read_dir(pod_logs).into_iter().flatten().flatten();
        let name = folders.find_map(|folder| {
            Some(
                folder
                    .file_name()
                    .to_str()?
                    .strip_suffix(&format!("_{uid}"))?
                    .replace('_', "/"),
            )
        });
        format!("pod {}", name.unwrap_or(uid))
    });
    let text = printable(pod.as_deref().unwrap_or(cgroup));
    match text.chars().count().checked_sub(columns) {
        Some(excess @ 1..) if pod.is_none() => ['…']
            .into_iter()
            .chain(text.chars().skip(excess + 1))
            .collect(),
        _ => text,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UID: &str = "0b5e3f1c-7a2d-4c1e-9f00-1234567890ab";

    #[test]
    fn a_pod_is_named_under_either_cgroup_driver_and_a_lookalike_is_not() {
        let logs = tempfile::tempdir().unwrap();
        let owner = |cgroup: &str| of(cgroup, logs.path(), 12);
        let cgroupfs = format!("/kubepods/burstable/pod{UID}/abc");
        assert_eq!(owner(&cgroupfs), format!("pod {UID}"));
        fs::create_dir(logs.path().join(format!("shop_cart-1_{UID}"))).unwrap();
        let systemd = format!(
            "/kubepods.slice/kubepods-burstable.slice/kubepods-burstable-pod{}.slice/a.scope",
            UID.replace('-', "_")
        );
        assert_eq!([owner(&cgroupfs), owner(&systemd)], ["pod shop/cart-1"; 2]);
        assert_eq!(owner(&format!("/user.slice{cgroupfs}")), "…67890ab/abc");
    }
}
