//! Who was slowed, who would be, and what would end it, beside the real collector.

use std::time::Instant;

use aegis_daemon::record::now_ms;
use aegis_feed::status::{FloodCause, FloodStatus, Health, Status};
use aegis_rig::flood::Work;
use aegis_rig::{Child, Collector, Daemon, Flood, RING_BYTES, status_when, wait_for};

use crate::common::*;
use crate::no_calls::wait_for_pin;
use crate::plugin_floods::{sinsp_in, sinsp_with_the_attack_rule};

pub fn flood_when(what: &str, check: impl Fn(&FloodStatus) -> bool) -> FloodStatus {
    let status = status_when(what, |status| status.flood.as_ref().is_some_and(&check));
    status.unwrap().flood.unwrap()
}

fn printed(words: &[&str]) -> String {
    String::from_utf8(aegis(words).output().unwrap().stdout).unwrap()
}

#[test]
fn the_status_the_report_and_the_metrics_agree_and_short_lived_flooders_are_identified() {
    let [pod, _slice] = ["collector", "system.slice"].map(Cgroup::with_own_cpu_share);
    let unit = Cgroup::new("system.slice/job.service");
    let (began_ms, daemon) = (
        now_ms(),
        Daemon::with_flags(&["--metrics=127.0.0.1:9464"]).unwrap(),
    );
    let mut collector = sinsp_in(&pod);
    pod.set("cpu.max", "20000 100000");
    Flood::of_processes(1, 1).start().unwrap().finish().unwrap();
    let mut job = as_nobody(unit.command("sh"));
    let job = Child::spawn(job.args([
        "-c",
        "while :; do aegis-rig flood --processes=4 --opens=200; done",
    ]))
    .unwrap();
    let has_paid = |status: &Status| {
        status
            .cgroups
            .iter()
            .any(|it| it.owner.is_some() && it.scheduler_s > 2.0)
    };
    daemon.status_when("its waits", has_paid).unwrap();
    drop(job);
    pod.set("cpu.max", "max");
    flood_when("its end", |flood| !flood.ongoing);

    let paid = daemon.status().unwrap().cgroups.remove(0);
    println!(
        "\n{}\n{}",
        printed(&["status"]),
        printed(&["report", "--since=1m"])
    );
    assert!(paid.owner.as_deref() == Some("job.service") && paid.brake_s > 0.0);
    let (_, report) = report_since(began_ms, "sinsp-example");
    for (name, seconds) in [
        ("held", paid.held_s),
        ("brake", paid.brake_s),
        ("scheduler", paid.scheduler_s),
    ] {
        let reported = report["cgroups"][0][format!("{name}_s")].as_f64().unwrap();
        assert!((reported - seconds).abs() < 1e-6, "{report:#}");
        let series = format!(
            "aegis_cgroup_{name}_seconds_total{{cgroup=\"{}\"}} {seconds}",
            paid.cgroup
        );
        wait_for(&series, || {
            let page = http_get(9464, "/metrics").1;
            Ok(page.lines().any(|line| line == series).then_some(()))
        })
        .unwrap();
    }
    for words in [&["status"][..], &["report"], &["report", "--html"]] {
        assert!(printed(words).contains(&format!(
            "job.service ({}): slowed for {:.1} s",
            paid.cgroup, paid.held_s
        )));
    }

    let command = "aegis-rig flood --processes=4 --opens=200";
    let identity = format!("user 65534, executable /job/bin/aegis-rig, command {command}");
    assert!(printed(&["report"]).contains(&identity));
    let fields = format!(
        r#"owner="job.service" uid=65534 executable="/job/bin/aegis-rig" command="{command}""#
    );
    collector
        .child
        .wait_for_output(
            &fields
                .replace("s=4", r"s\u{3d}4")
                .replace("s=2", r"s\u{3d}2"),
        )
        .unwrap();
}

#[test]
fn a_collector_that_is_too_small_is_told_from_a_flood_and_the_advised_limit_ends_the_slowing() {
    let [pod, service] = ["collector", "web"].map(Cgroup::with_own_cpu_share);
    let daemon = Daemon::with_flags(&[]).unwrap();
    let mut collector = sinsp_with_the_attack_rule(0);
    wait_for_pin(&daemon, "aegis_fault");
    pod.set("cgroup.procs", collector.pid);
    pod.set("cpu.max", "5000 100000");
    let steady = Flood {
        work: Work::Nap,
        ..Flood::endless(2)
    };
    let _steady = steady.start_from(service.command("aegis-rig")).unwrap();
    let flood = flood_when("the advice", |it| {
        it.cause == FloodCause::SmallCollector && it.duration_s > 4.0
    });
    println!("\n{}", printed(&["status"]));
    let cpus = flood.advice.unwrap().needs_cpus.unwrap();
    pod.set("cpu.max", format!("{:.0} 100000", cpus * 1e5));
    flood_when("its end", |flood| !flood.ongoing);
    let (held, before) = (held_s("web"), collector.counts().unwrap());
    std::thread::sleep(std::time::Duration::from_secs(10));
    assert_eq!(held_s("web"), held);
    assert!(collector.counts().unwrap().since(before).events > 20_000);
    let advice = r#" cause=small_collector advice="raise the collector's CPU limit from 0.05 to "#;
    collector.child.wait_for_output(advice).unwrap();
    assert_eq!(lines_with(&collector.child, "aegis_flood "), [""; 0]);
}

/// Most of it waits for a CPU and not in the brake, and its cgroup also has the test, which mostly sleeps.
/// It needs more than two CPUs: with one of its own, the collector keeps up with a crowd on one other.
#[test]
fn crowds_that_one_cpu_could_not_keep_up_with_are_floods_whatever_the_collectors_limit() {
    let pod = Cgroup::with_own_cpu_share("collector");
    let daemon = Daemon::with_flags(&[]).unwrap();
    let mut collector = sinsp_with_the_attack_rule(30);
    wait_for_pin(&daemon, "aegis_fault");
    pod.set("cgroup.procs", collector.pid);
    pod.set("cpu.max", "50000 100000");
    let flood = Flood::endless(32).start().unwrap();
    let is_measured = |it: &FloodStatus| it.ongoing && it.duration_s > 4.0;
    let status = flood_when("a flood", is_measured);
    // The control: with no limit, the crowd still waits.
    pod.set("cpu.max", "max");
    let before_s = held_s("");
    std::thread::sleep(std::time::Duration::from_secs(4));
    let waited_s = held_s("") - before_s;
    drop(flood);
    println!("\n    with no limit it waits for {waited_s:.1} s in 4");
    assert!(waited_s > 1.0);
    assert_eq!(status.cause, FloodCause::Flood, "{status:?}");
    assert_eq!(status.advice.unwrap().calls[0].name, "openat");
    collector.child.wait_for_output("aegis_flood ").unwrap();
    assert!(lines_with(&collector.child, "aegis_flood ")[0].contains("have it leave out "));
}

#[test]
fn with_the_advised_rings_the_same_burst_is_not_slowed() {
    let (pod, job) = (Cgroup::with_own_cpu_share("collector"), Cgroup::new("job"));
    let burst_beside = |ring_bytes: u32| {
        let collector = Collector::sinsp_shaped(ring_bytes, 10).unwrap();
        let daemon = Daemon::as_shipped(&collector).unwrap();
        pod.set("cgroup.procs", collector.pid);
        pod.set("cpu.max", "10000 100000");
        let burst = Flood::of_processes(1, 8000).start_from(job.command("aegis-rig"));
        burst.unwrap().finish().unwrap();
        pod.set("cpu.max", "max");
        collector.drain().unwrap();
        let is_calm = |status: &Status| status.flood.as_ref().is_none_or(|it| !it.ongoing);
        let flood = daemon.status_when("calm", is_calm).unwrap().flood;
        (
            held_s("job"),
            flood.and_then(|it| it.advice?.needs_ring_bytes),
        )
    };
    let (held, ring_bytes) = burst_beside(RING_BYTES);
    println!("\n    slowed for {held:.1} s, and advised {ring_bytes:?} bytes");
    assert!(held > 0.0);
    assert_eq!(burst_beside(ring_bytes.unwrap() as u32), (0.0, None));
}

#[test]
fn a_forecast_is_within_a_quarter_of_the_same_load_enforced() {
    let [pod, job] = ["collector", "job"].map(Cgroup::with_own_cpu_share);
    let collector = Collector::sinsp_shaped(RING_BYTES, 10).unwrap();
    pod.set("cgroup.procs", collector.pid);
    pod.set("cpu.max", "25000 100000");
    let run = |opens| {
        collector.drain().unwrap();
        let (before, began) = (collector.counts().unwrap(), Instant::now());
        let flood = Flood::of_processes(1, opens).start_from(job.command("aegis-rig"));
        flood.unwrap().finish().unwrap();
        (
            began.elapsed().as_secs_f64(),
            collector.counts().unwrap().since(before).drops,
        )
    };
    // An emulator is slow until it has translated what it runs.
    run(20_000);
    let observer = crate::observe::start(&["--mode=observe"]);
    status_when("the feed", |status| !status.feeds.is_empty()).unwrap();
    let (began_ms, (observed_s, drops)) = (now_ms(), run(120_000));
    let forecast = report_since(began_ms, "sinsp-example").1["forecast"].take();
    println!("\n{}", printed(&["report", "--since=1m"]));
    crate::observe::stop(observer);

    let daemon = Daemon::with_flags(&[]).unwrap();
    daemon.feed_when(&collector, Health::Healthy).unwrap();
    wait_for_pin(&daemon, "aegis_fault");
    let (enforced_s, enforced_drops) = run(120_000);
    pod.set("cpu.max", "max");
    let slowing = &forecast["cgroups"][0];
    let ratios = [
        slowing["longer_s"].as_f64().unwrap() / (enforced_s - observed_s),
        forecast["saved_events"].as_f64().unwrap() / (drops - enforced_drops) as f64,
    ];
    println!(
        "    it took {observed_s:.1} s, and {enforced_s:.1} s enforced; forecast / outcome: {ratios:.2?}"
    );
    assert!(slowing["cgroup"] == "/job" && ratios.iter().all(|ratio| (ratio - 1.0).abs() <= 0.25));
}
