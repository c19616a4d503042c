//! A host with cgroup v1. The test has a guest of its own, since it changes the mounts for good.

use std::time::Duration;

use aegis_rig::{Collector, Daemon, Flood, Trial, wait_for};

use crate::common::*;
use crate::priority::priority_of;

#[test]
fn a_flood_is_named_by_its_cgroup_and_the_consumer_is_raised_and_loses_nothing() {
    shell(
        "umount /sys/fs/cgroup; mount -t tmpfs none /sys/fs/cgroup; cd /sys/fs/cgroup
         for tree in cpu pids; do mount -t cgroup -o $tree,X-mount.mkdir none $tree; done",
    );
    let [pod, tenant] = ["cpu/falco", "pids/tenant"].map(Cgroup::new);
    pod.set("cpu.shares", 40);
    let collector = Collector::start(pod.command("aegis-rig").arg("standin"), "ready").unwrap();
    let now = || priority_of(collector.pid, "/sys/fs/cgroup/cpu/falco/cpu.shares");
    let daemon = Daemon::beside(&collector).unwrap();
    let mut trial = Trial::begin(&collector).unwrap();
    let flood = Flood::endless(16)
        .start_from(tenant.command("aegis-rig"))
        .unwrap();
    wait_for("its priority", || {
        Ok((now() == (-20, 262_144)).then_some(()))
    })
    .unwrap();
    trial.stand_by(Duration::from_secs(5)).unwrap();
    drop(flood);
    println!();
    let status = assert_lossless(&daemon, trial.end().unwrap());
    assert_eq!(status.flood.unwrap().producer.cgroup.unwrap(), "/tenant");
    daemon.stop().unwrap();
    assert_eq!(now(), (0, 40));
    assert_control_loses(&collector, quick_flood);
}
