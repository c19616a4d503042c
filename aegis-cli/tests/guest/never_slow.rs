//! Workloads that the config spares, beside the real collector.

use std::fs;
use std::time::Duration;

use aegis_daemon::record::now_ms;
use aegis_feed::status::{CgroupDelays, Health, Status};
use aegis_rig::flood::Work;
use aegis_rig::{Collector, Daemon, Flood, Trial};

use crate::common::*;
use crate::plugin_floods::sinsp_in;

fn delays_of(status: &Status, cgroup: &str) -> CgroupDelays {
    let mut all = status.cgroups.iter();
    all.find(|it| it.cgroup == cgroup)
        .cloned()
        .unwrap_or_default()
}

#[test]
fn it_is_not_slowed_while_a_flood_gives_way_and_nothing_is_lost() {
    let [service, tenant] = ["web-1", "tenant"].map(Cgroup::with_own_cpu_share);
    // Its share would be a hundredth.
    service.set("cpu.weight", 1);
    let collector = Collector::sinsp_shaped(aegis_rig::RING_BYTES, 10).unwrap();
    let load = |collector: &Collector| {
        let (mut trial, work) = (Trial::begin(collector).unwrap(), Work::Nap);
        let naps = Flood {
            work,
            ..Flood::endless(1)
        };
        let loads = [(naps, &service), (Flood::endless(16), &tenant)]
            .map(|(load, cgroup)| load.start_from(cgroup.command("aegis-rig")).unwrap());
        trial.stand_by(Duration::from_secs(5)).unwrap();
        drop(loads);
        trial.end().unwrap()
    };
    assert_control_loses(&collector, load);
    for scheduler in ["never", "always"] {
        let config = format!("scheduler = '{scheduler}'\nnever_slow = ['web-*']");
        let daemon = Daemon::with_only(&config).unwrap();
        daemon.feed_when(&collector, Health::Healthy).unwrap();
        let status = assert_lossless(&daemon, load(&collector));
        assert_eq!(delays_of(&status, "/web-1").held_s, 0.0);
        assert!(delays_of(&status, "/tenant").held_s > 0.0);
        daemon.stop().unwrap();
    }
}

#[test]
fn after_a_reload_it_outruns_the_collector_and_the_status_the_alert_and_the_report_say_so() {
    let [pod, service] = ["collector", "web"].map(Cgroup::with_own_cpu_share);
    let file = tempfile::NamedTempFile::new().unwrap();
    let daemon = Daemon::with_flags(&["--config", file.path().to_str().unwrap()]).unwrap();
    let mut collector = sinsp_in(&pod);
    pod.set("cpu.max", "20000 100000");
    let flood = Flood::endless(2)
        .start_from(service.command("aegis-rig"))
        .unwrap();
    let is_slowed =
        |status: &Status| status.attached && delays_of(status, "/web").scheduler_s > 1.0;
    daemon.status_when("its waits", is_slowed).unwrap();

    let began_ms = now_ms();
    fs::write(file.path(), "never_slow = ['web']").unwrap();
    output_of(&mut aegis(&["reload"]));
    let is_overrun = |status: &Status| status.feeds[0].overrun_by.as_deref() == Some("/web");
    daemon.status_when("the overrun", is_overrun).unwrap();
    // A wait that had begun is counted when it ends.
    let is_over = |status: &Status| !status.flood.as_ref().unwrap().ongoing && is_overrun(status);
    let before = daemon.status_when("the last wait", is_over).unwrap();
    let answer = time_to_answer(command_of(["sh"]));
    println!("\n    meanwhile a shell answers in {answer:.2?}");
    let after = daemon.status().unwrap();
    assert_eq!(
        delays_of(&after, "/web").held_s,
        delays_of(&before, "/web").held_s
    );
    assert!(!after.protected && after.feeds[0].drops > Some(0));
    drop(flood);
    pod.set("cpu.max", "max");

    let (code, report) = report_since(began_ms, "sinsp-example");
    let causes = report["collectors"][0]["gaps"].to_string();
    assert!(
        code == 4 && causes.contains(r#""cause":"never_slow""#),
        "{report:#}"
    );
    assert!(daemon.stop().unwrap().contains("because /web outruns it"));
    collector
        .child
        .wait_for_output(r#"overrun_by="/web""#)
        .unwrap();
}

#[test]
fn with_a_cap_it_is_slowed_by_that_much_and_then_events_go() {
    let [pod, service] = ["collector", "db"].map(Cgroup::with_own_cpu_share);
    let daemon = Daemon::with_only("slow_at_most = { db = '50%' }").unwrap();
    let collector = sinsp_in(&pod);
    pod.set("cpu.max", "5000 100000");
    let flood = Flood::endless(2)
        .start_from(service.command("aegis-rig"))
        .unwrap();
    let has_run = |status: &Status| delays_of(status, "/db").run_s > 16.0;
    let status = daemon.status_when("a long run", has_run).unwrap();
    drop(flood);
    pod.set("cpu.max", "max");
    let delays = delays_of(&status, "/db");
    println!("\n    it was {}", delays.slowing());
    assert!((0.2..0.34).contains(&delays.held_part()) && delays.scheduler_s == 0.0);
    assert!(collector.counts().unwrap().drops > 0);
    assert_eq!(status.feeds[0].overrun_by.as_deref(), Some("/db"));
}

#[test]
fn a_service_is_spared_by_its_bare_name_and_a_name_that_matches_nothing_is_pointed_out() {
    let _slice = Cgroup::new("system.slice");
    let services =
        ["web", "batch"].map(|name| Cgroup::new(&format!("system.slice/{name}.service")));
    let collector = Collector::standin(&[]).unwrap();
    let config = "scheduler = 'never'\nnever_slow = ['web.service', 'bacth.service']";
    let daemon = Daemon::with_only(config).unwrap();
    daemon.feed_when(&collector, Health::Healthy).unwrap();
    for service in &services {
        let flood = Flood::of_processes(4, 2000).start_from(service.command("aegis-rig"));
        flood.unwrap().finish().unwrap();
    }
    assert!(
        held_s("system.slice/web.service") == 0.0 && held_s("system.slice/batch.service") > 0.0
    );
    assert_eq!(daemon.status().unwrap().unmatched_paths, ["bacth.service"]);
    let status = String::from_utf8(aegis(&["status"]).output().unwrap().stdout).unwrap();
    assert!(status.contains("spares bacth.service, but no such cgroup"));
}

#[test]
fn a_pod_is_spared_by_its_namespace_and_not_by_its_name() {
    let uids = [
        "0b5e3f1c-7a2d-4c1e-9f00-1234567890ab",
        "ffffffff-7a2d-4c1e-9f00-1234567890ab",
    ];
    shell(&format!(
        "mount -t tmpfs tmpfs /var/log; mkdir -p /var/log/pods/shop_cart_{} /var/log/pods/other_shop_{}",
        uids[0], uids[1]
    ));
    let _pods = Cgroup::new("kubepods");
    let pods = uids.map(|uid| Cgroup::new(&format!("kubepods/pod{uid}")));
    let collector = Collector::standin(&[]).unwrap();
    let daemon =
        Daemon::with_only("scheduler = 'never'\nnever_slow_namespaces = ['shop']").unwrap();
    daemon.feed_when(&collector, Health::Healthy).unwrap();
    for pod in &pods {
        let flood = Flood::of_processes(4, 2000).start_from(pod.command("aegis-rig"));
        flood.unwrap().finish().unwrap();
    }
    let owners = daemon
        .status()
        .unwrap()
        .cgroups
        .into_iter()
        .flat_map(|it| it.owner);
    shell("umount /var/log");
    assert_eq!(Vec::from_iter(owners), ["pod other/shop"]);
}
