//! One binary loads, attaches and protects on every kernel.

use aegis_rig::{Child, Collector, Daemon, Flood, Trial};

use crate::common::*;

#[test]
fn doctor_finds_no_obstacle() {
    let doctor = aegis(&["--verbose", "doctor", "--json"]).output().unwrap();
    let log = String::from_utf8_lossy(&doctor.stderr);
    assert_eq!(
        json_of(&doctor)["obstacles"],
        serde_json::json!([]),
        "{log}"
    );
    assert!(
        doctor.status.success() && json_of(&doctor)["scheduler"] == true,
        "{log}"
    );
    assert_eq!(aegis_rig::attached_scheduler(), None);
}

#[test]
fn a_flood_loses_nothing() {
    let collector = Collector::standin(&[]).unwrap();
    assert_protected(&collector, 1, |collector| {
        let outcome = quick_flood(collector);
        // From Linux 7.0, a task that is switched out inside a probe hides other tasks' calls from it.
        let is_control = aegis_rig::attached_scheduler().is_none();
        assert!(is_control || outcome.counts.events >= 32 * 500, "{outcome}");
        outcome
    });
}

#[test]
fn a_flood_loses_nothing_under_the_rules_policy() {
    let collector = Collector::standin(&[]).unwrap();
    assert_control_loses(&collector, quick_flood);
    let daemon = Daemon::with_policy("rules", &collector).unwrap();
    assert_eq!(
        assert_lossless(&daemon, quick_flood(&collector)).inferences,
        0
    );
}

#[test]
fn the_scheduler_attaches_again_and_reports_the_calls_that_a_probe_has_missed() {
    let collector =
        Collector::standin(&["--events-in-call=20", "--event-bytes=56", "--event-us=10"]).unwrap();
    let daemon = Daemon::beside(&collector).unwrap();
    assert!(aegis(&["off"]).output().unwrap().status.success());
    let outcome = quick_flood(&collector);
    let unseen = (32 * 500u64).saturating_sub(outcome.counts.events / 20);
    let status = daemon
        .status_when("the misses", |status| {
            status.feeds[0].recursion_misses >= Some(unseen)
        })
        .unwrap();
    println!(
        "\n    without Aegis: {outcome}; {:?} missed",
        status.feeds[0].recursion_misses
    );
    assert!(aegis(&["on"]).output().unwrap().status.success() && outcome.counts.drops > 0);
    assert_lossless(&daemon, quick_flood(&collector));
}

/// The scheduler's record of each task is charged to the daemon. Some kernels reclaim no room for it.
#[test]
fn new_tasks_start_and_are_guarded_although_the_daemons_memory_is_full_of_cache() {
    let crowd =
        |collector: &Collector| Trial::of(collector, &Flood::of_processes(400, 100)).unwrap();
    let collector = Collector::standin(&[]).unwrap();
    assert_control_loses(&collector, crowd);

    std::fs::write("/sys/fs/cgroup/cgroup.subtree_control", "+memory").unwrap();
    let service = Cgroup::new("service");
    let daemon = Daemon::start_from(service.command("aegis"), &[]).unwrap();
    daemon
        .feed_when(&collector, aegis_feed::status::Health::Healthy)
        .unwrap();
    std::fs::write("/proc/sys/vm/drop_caches", "1").unwrap();
    let mut reader = Child::spawn(service.command("cksum").arg("/job/bin/guest")).unwrap();
    reader.finish().unwrap();
    let used = std::fs::read_to_string("/sys/fs/cgroup/service/memory.current").unwrap();
    service.set("memory.max", used.trim());

    let spare_records = || {
        let dump = command_of("bpftool -j map dump name spare_tasks".split(' ')).output();
        json_of(&dump.unwrap()).as_array().unwrap().len()
    };
    // The sleepers use up what the kernel had charged ahead, so none of it is left for the flood.
    let alarm = std::sync::RwLock::new(());
    std::thread::scope(|scope| {
        let _night = alarm.write();
        for _ in 0..2000 {
            let sleeper = std::thread::Builder::new().stack_size(64 << 10);
            sleeper.spawn_scoped(scope, || drop(alarm.read())).unwrap();
        }
        let (spare, release) = (
            spare_records(),
            std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap(),
        );
        println!("    spare records in use: {spare}");
        let reclaims = ["6.12.", "6.16.", "6.18."]
            .iter()
            .any(|it| release.starts_with(it));
        assert!(reclaims || spare > 0, "the daemon's memory was not full");
        assert_lossless(&daemon, crowd(&collector));
    });
    aegis_rig::wait_for("spare records to be freed", || {
        Ok((spare_records() < 10).then_some(()))
    })
    .unwrap();
    daemon.stop().unwrap();
    std::fs::write("/sys/fs/cgroup/cgroup.subtree_control", "-memory").unwrap();
}
