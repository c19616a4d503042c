//! The real collector, on other kernels and other numbers of CPUs.

use aegis_rig::{Collector, Daemon, Flood, Trial, is_anything_attached, wait_for};

use crate::common::*;

/// The control, which ends at the first loss. From Linux 7.0, that is the collector's death.
fn assert_suffers_without_aegis(mut collector: Collector, flood: &Flood) {
    assert!(!is_anything_attached());
    let is_linux_7 = !std::fs::read("/proc/sys/kernel/osrelease")
        .unwrap()
        .starts_with(b"6.");
    let before = collector.counts().unwrap().drops;
    aegis_rig::as_real_time(|| {
        let _flood = flood.start()?;
        wait_for("the control to lose", || {
            let has_lost = if is_linux_7 {
                !collector.child.is_running()?
            } else {
                collector.counts()?.drops > before
            };
            Ok(has_lost.then_some(()))
        })
    })
    .unwrap();
    println!(
        "    without Aegis: {}",
        if is_linux_7 {
            "the collector dies"
        } else {
            "events are dropped"
        }
    );
}

#[test]
fn many_processes_lose_nothing_and_no_probe_is_skipped() {
    let collector = Collector::sinsp().unwrap();
    let daemon = Daemon::beside(&collector).unwrap();
    let before = daemon.status().unwrap().feeds[0].recursion_misses;
    println!();
    let status = assert_lossless(&daemon, many_processes(&collector));
    assert!(
        before.is_some() && status.feeds[0].recursion_misses == before,
        "{before:?}, {status:#?}"
    );
    daemon.stop().unwrap();
    assert_suffers_without_aegis(collector, &Flood::endless(288));
}

#[test]
fn two_thousand_tasks_lose_nothing_and_a_new_shell_is_not_held_with_them() {
    let collector = Collector::sinsp().unwrap();
    let daemon = Daemon::beside(&collector).unwrap();
    let (tenant, shells) = (
        Cgroup::with_own_cpu_share("tenant"),
        Cgroup::with_own_cpu_share("shells"),
    );
    let mut trial = Trial::begin(&collector).unwrap();
    let flood = Flood::endless(2000)
        .start_from(tenant.command("aegis-rig"))
        .unwrap();
    let mut times = [0; 15].map(|_| {
        trial.stand_by(std::time::Duration::from_secs(2)).unwrap();
        time_to_answer(shells.command("sh"))
    });
    times.sort();
    println!(
        "\n    a new shell answered in {:.2?}, and at most {:.2?}",
        times[7], times[14]
    );
    assert_spared("shells", "tenant", 2000);
    drop(flood);
    assert_lossless(&daemon, trial.end().unwrap());
    daemon.stop().unwrap();
    assert_suffers_without_aegis(collector, &Flood::of_processes(2000, 2000));
}
