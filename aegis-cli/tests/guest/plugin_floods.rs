//! The plugin, in the real collector.

use std::process::Command;

use aegis_rig::{Collector, Daemon, Flood, PLUGIN, Trial, attached_scheduler};

use crate::common::*;

/// `prefix` is a command that runs another.
fn sinsp_command(prefix: &[&str], config: &str) -> Command {
    sinsp_printing("evt.type = aegis_flood", prefix, config)
}

/// `floods` is a filter for the floods whose beginning it prints.
fn sinsp_printing(floods: &str, prefix: &[&str], config: &str) -> Command {
    let events = "aegis_flood_end, aegis_stall, aegis_unprotected, aegis_protected";
    let filter = format!(
        "({}) or ({floods}) or evt.type in ({events})",
        Collector::CANARIES
    );
    let format = "*%fd.name %evt.type proc=%proc.name uid=%user.uid %evt.arg.data";
    let mut command = command_of(prefix);
    command.args(Collector::sinsp_words(&filter, format));
    command.args(["-p", &format!("{PLUGIN}{config}")]);
    command
}

pub fn sinsp(prefix: &[&str]) -> Collector {
    let mut collector = Collector::start_sinsp(&mut sinsp_command(prefix, "")).unwrap();
    collector.prints_canaries = true;
    collector
}

pub fn sinsp_in(cgroup: &Cgroup) -> Collector {
    let collector = sinsp(&[]);
    cgroup.set("cgroup.procs", collector.pid);
    collector
}

/// It prints only the floods for which the shipped rules raise an alert of an attack. More rules make it slower.
pub fn sinsp_with_the_attack_rule(more_rules: usize) -> Collector {
    let rules = include_str!("../../../packaging/falco/aegis_rules.yaml");
    let (_, rest) = rules
        .split_once("aegis_small_collector\n  condition: ")
        .unwrap();
    let floods = format!(
        "evt.type = aegis_flood and not {}",
        rest.lines().next().unwrap()
    );
    let more = " or proc.name contains nothing".repeat(more_rules);
    let floods = format!("({floods}){more}");
    Collector::start_sinsp(&mut sinsp_printing(&floods, &[], "")).unwrap()
}

fn assert_names_the_flood(collector: &mut Collector, cgroup: &str) {
    let event = &format!(
        r#"aegis_flood proc=aegis-rig uid=65534 cgroup="{cgroup}" process="aegis-rig" pid="#
    );
    collector.child.wait_for_output(event).unwrap();
    println!("    {}", lines_with(&collector.child, event)[0]);
}

#[test]
fn many_processes_lose_nothing_with_the_plugin_alone_and_the_flood_is_an_event() {
    assert_eq!(attached_scheduler(), None);
    let mut collector = sinsp(&[]);
    println!();
    assert_lossless_now(many_processes(&collector));
    assert_names_the_flood(&mut collector, "/");
    collector.child.wait_for_output("aegis_flood_end").unwrap();
    assert_eq!(lines_with(&collector.child, "aegis_unprotected"), [""; 0]);

    stop_the_daemon();
    collector
        .child
        .wait_for_output("aegis_unprotected")
        .unwrap();
    assert_control_loses(&collector, many_processes);
}

#[test]
fn a_collector_that_starts_in_a_flood_loses_nothing_and_earlier_drops_are_told_apart() {
    // As under systemd. Among 288 equals, the collector would take half an hour to load its probes.
    let tenant = Cgroup::with_own_cpu_share("tenant");
    let _flood = Flood::endless(288)
        .start_from(tenant.command("aegis-rig"))
        .unwrap();
    let mut collector = sinsp(&[]);

    println!();
    assert_lossless_now(stand_by(&collector));
    assert_eq!(collector.counts().unwrap().drops, 0);
    assert_names_the_flood(&mut collector, "/tenant");

    stop_the_daemon();
    assert_control_loses(&collector, stand_by);
    let daemon = Daemon::with_flags(&["--no-discover"]).unwrap();
    collector.child.wait_for_output("aegis_protected").unwrap();
    let feed = assert_lossless_now(stand_by(&collector)).feeds.remove(0);
    assert!(feed.drops_before_feed > Some(0), "{feed:?}");
    daemon.stop().unwrap();
}

#[test]
fn a_collector_in_a_container_with_no_kernel_config_is_protected() {
    let pod = Cgroup::with_own_cpu_share("falco");
    let daemon = Daemon::with_flags(&["--no-discover"]).unwrap();
    // As in Falco's pod, the host's processes are under /host/proc, and the socket is mounted in.
    let script = "mount -t tmpfs none /boot && mkdir -p /tmp/host/proc && mount --bind /proc /tmp/host/proc && \
                  exec unshare --pid --fork --mount-proc env HOST_ROOT=/tmp/host \"$@\"";
    assert!(!std::fs::exists("/proc/config.gz").unwrap());
    let mut collector = sinsp(&["unshare", "--mount", "--net", "sh", "-c", script, "sh"]);
    let in_namespace = std::fs::read_to_string(format!("/proc/{}/status", collector.pid)).unwrap();
    assert!(in_namespace.contains(&format!("NSpid:\t{}\t1\n", collector.pid)));
    // With a whole CPU it can keep up with three emulated ones, and then there is no flood to name.
    pod.set("cpu.max", "50000 100000");
    pod.set("cgroup.procs", collector.pid);

    let flood =
        |collector: &Collector| Trial::of(collector, &Flood::of_processes(32, 2000)).unwrap();
    println!();
    let status = assert_lossless(&daemon, flood(&collector));
    assert_eq!(status.feeds[0].pid, collector.pid);
    assert_names_the_flood(&mut collector, "/");
    daemon.stop().unwrap();
    assert_control_loses(&collector, flood);
}

#[test]
fn the_collector_checks_the_config_against_the_schema() {
    for config in [r#"|{"required": "yes"}"#, r#"|{"requried": true}"#] {
        let refused = sinsp_command(&[], config).output().unwrap();
        let complaint = String::from_utf8_lossy(&refused.stderr);
        assert!(
            !refused.status.success() && complaint.contains("init config"),
            "{complaint}"
        );
    }
}
