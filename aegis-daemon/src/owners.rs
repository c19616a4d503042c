//! Whose a cgroup is: a pod's, or a systemd unit's.

use std::fs;
use std::path::Path;

/// The kubelet has a folder here for each pod, named `<namespace>_<name>_<uid>`. No pod can choose those.
pub const POD_LOGS: &str = "/var/log/pods";

pub struct Pod {
    pub namespace: String,
    name: String,
    uid: String,
}

pub fn pods(pod_logs: &Path) -> impl Iterator<Item = Pod> {
    let folders = fs::read_dir(pod_logs).into_iter().flatten().flatten();
    folders.filter_map(|folder| {
        let name = folder.file_name();
        let mut parts = name.to_str()?.splitn(3, '_').map(String::from);
        Some(Pod {
            namespace: parts.next()?,
            name: parts.next()?,
            uid: parts.next()?,
        })
    })
}

impl Pod {
    /// Where its cgroup can be: with either of the kubelet's drivers, and in any class of service.
    pub fn cgroups(&self) -> Vec<String> {
        let (uid, slice) = (&self.uid, self.uid.replace('-', "_"));
        let in_class = |class: &str| {
            [
                format!("kubepods/{class}/pod{uid}"),
                format!("kubepods.slice/kubepods-{class}.slice/kubepods-{class}-pod{slice}.slice"),
            ]
        };
        let guaranteed = [
            format!("kubepods/pod{uid}"),
            format!("kubepods.slice/kubepods-pod{slice}.slice"),
        ];
        [guaranteed, in_class("burstable"), in_class("besteffort")].concat()
    }
}

/// Only at the kubelet's own place in the tree: anyone may name a cgroup of theirs like a pod's.
fn pod_uid(cgroup: &str) -> Option<String> {
    let mut names = cgroup.strip_prefix("/kubepods")?.split('/').skip(1);
    names.find_map(|name| {
        let uid = name
            .trim_end_matches(".slice")
            .rsplit_once("pod")?
            .1
            .replace('_', "-");
        let is_uid = uid
            .bytes()
            .all(|byte| byte.is_ascii_hexdigit() || byte == b'-');
        (uid.len() >= 32 && is_uid).then_some(uid)
    })
}

/// The outermost, since a unit can name the cgroups below its own.
fn unit(cgroup: &str) -> Option<&str> {
    let mut names = cgroup.split('/').skip(1);
    let name = names.find(|name| !name.ends_with(".slice"))?;
    (name.ends_with(".service") || name.ends_with(".scope")).then_some(name)
}

/// `pod <namespace>/<name>`, or a unit's name.
pub fn of(cgroup: &str, pod_logs: &Path) -> Option<String> {
    let Some(uid) = pod_uid(cgroup) else {
        return unit(cgroup).map(Into::into);
    };
    let pod = pods(pod_logs).find(|pod| pod.uid == uid);
    let name = pod.map_or(uid, |pod| format!("{}/{}", pod.namespace, pod.name));
    Some(format!("pod {name}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    const UID: &str = "0b5e3f1c-7a2d-4c1e-9f00-1234567890ab";

    #[test]
    fn a_pod_is_named_under_either_cgroup_driver_and_a_lookalike_is_not() {
        let logs = tempfile::tempdir().unwrap();
        let owner = |cgroup: &str| of(cgroup, logs.path());
        let cgroupfs = format!("/kubepods/burstable/pod{UID}/abc");
        assert_eq!(owner(&cgroupfs), Some(format!("pod {UID}")));
        fs::create_dir(logs.path().join(format!("shop_cart-1_{UID}"))).unwrap();
        for place in pods(logs.path()).next().unwrap().cgroups() {
            assert_eq!(
                owner(&format!("/{place}/a.scope")).unwrap(),
                "pod shop/cart-1"
            );
        }
        assert_eq!(owner(&format!("/user.slice{cgroupfs}")), None);
    }

    #[test]
    fn a_user_cannot_pass_for_a_service() {
        let owners = [
            "/system.slice/db.service",
            "/user.slice/user-7.slice/user@7.service/db.service",
            "/",
        ];
        assert_eq!(
            owners.map(unit),
            [Some("db.service"), Some("user@7.service"), None]
        );
    }
}
