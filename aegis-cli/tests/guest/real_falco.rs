//! The real Falco. Opt-in, since Debian does not package it: `AEGIS_TEST_FALCO` names its folder.

use std::fs;
use std::process::Command;
use std::time::Duration;

use aegis_feed::status::FloodCause;
use aegis_rig::flood::Work;
use aegis_rig::{Child, Collector, Daemon, Flood, PLUGIN, Trial, resources, status_when, wait_for};
use nix::sys::signal::Signal;

use crate::common::*;

const OPENED: &str = "Opening 'syscall' source";
/// The operator's own rule, by which the test sees what Falco has seen. `fd.name` would depend on
/// an earlier event too, which Falco may read out of order from another ring.
const CANARY_RULE: &str = "
- rule: Canary
  desc: A canary is opened.
  condition: evt.type = openat and evt.arg.name contains /canary-
  output: '%evt.arg.name'
  priority: NOTICE
";

/// Falco with its stock config, rules and container plugin, and Aegis installed as docs/falco.md says. Only the rings are set.
fn falco(flags: &[&str]) -> Command {
    shell(
        "for folder in /etc/falco /usr/share/falco; do
             mountpoint -q $folder || mount -t tmpfs -o X-mount.mkdir tmpfs $folder
             rm -rf $folder/*; cp -rT /job/falco$folder $folder
         done; mkdir -p /etc/falco/rules.d",
    );
    let files = [
        ("/etc/falco/falco_rules.local.yaml", CANARY_RULE),
        (
            "/etc/falco/config.d/aegis.yaml",
            include_str!("../../../packaging/falco/aegis.yaml"),
        ),
        (
            "/etc/falco/rules.d/aegis_rules.yaml",
            include_str!("../../../packaging/falco/aegis_rules.yaml"),
        ),
    ];
    for (path, text) in files {
        fs::write(path, text).unwrap();
    }
    fs::copy(PLUGIN, "/usr/share/falco/plugins/libaegis.so").unwrap();
    let mut command = Command::new("/job/falco/usr/bin/falco");
    command
        .args(["-o", "engine.modern_ebpf.buf_size_preset=1"])
        .args(flags);
    command
}

/// Waits for the capture that has been opened so many times.
fn capturing(mut child: Child, openings: usize) -> Collector {
    let is_open = |child: &Child| {
        lines_with(child, OPENED).len() == openings
            && lines_with(child, "aegis: this collector is").len() >= openings
    };
    wait_for("the capture to open", || {
        anyhow::ensure!(child.is_running()?, "{}", child.output()?);
        Ok(is_open(&child).then_some(()))
    })
    .unwrap_or_else(|error| panic!("{error:#}\n{}", child.output().unwrap()));
    let mut collector = Collector::of(child).unwrap().capturing().unwrap();
    collector.prints_canaries = true;
    collector
}

fn start(flags: &[&str]) -> Collector {
    capturing(Child::spawn(&mut falco(flags)).unwrap(), 1)
}

#[test]
fn many_processes_lose_nothing_ten_times_in_a_row_and_an_alert_names_the_process() {
    let mut collector = start(&[]);
    println!("\n    {}", lines_with(&collector.child, "Falco version")[0]);
    for _ in 0..10 {
        assert_lossless_now(many_processes(&collector));
    }
    assert_eq!(collector.counts().unwrap().drops, 0);
    let alert = "Aegis is slowing a flood of system calls | process=aegis-rig proc_exepath=/job/bin/aegis-rig";
    println!("    {}", lines_with(&collector.child, alert)[0]);
    collector
        .child
        .wait_for_output("The flood of system calls has ended")
        .unwrap();
    assert_eq!(lines_with(&collector.child, "not protected"), [""; 0]);

    stop_the_daemon();
    collector
        .child
        .wait_for_output("Falco is not protected from floods")
        .unwrap();
    assert_control_loses(&collector, many_processes);
}

#[test]
fn a_stock_rule_raises_every_alert_in_a_flood() {
    const READS: usize = 30;
    let collector = start(&[]);
    let alerts_in_a_flood = || {
        let alerts = || lines_with(&collector.child, "Sensitive file opened for reading").len();
        let (before, flood) = (alerts(), Flood::endless(32).start().unwrap());
        std::thread::sleep(Duration::from_secs(3));
        shell(&format!(
            "for _ in $(seq {READS}); do cat /etc/shadow >/dev/null; done"
        ));
        drop(flood);
        collector.drain().unwrap();
        // Falco prints from a queue of its own.
        std::thread::sleep(Duration::from_secs(3));
        alerts() - before
    };
    let protected = alerts_in_a_flood();
    assert_eq!((protected, collector.counts().unwrap().drops), (READS, 0));
    stop_the_daemon();
    let control = alerts_in_a_flood();
    println!("\n    of {READS} alerts, {protected} were raised with Aegis, and {control} without");
    assert!(control < READS);
}

#[test]
fn steady_work_raises_no_attack_alert_and_leaving_out_the_advised_calls_ends_the_slowing() {
    let [pod, service] = ["collector", "web"].map(Cgroup::with_own_cpu_share);
    let _daemon = Daemon::with_flags(&[]).unwrap();
    let work_beside = |collector: &Collector| {
        pod.set("cgroup.procs", collector.pid);
        pod.set("cpu.max", "10000 100000");
        let steady = Flood {
            work: Work::Nap,
            ..Flood::endless(2)
        };
        steady.start_from(service.command("aegis-rig")).unwrap()
    };
    let mut small = start(&[]);
    let work = work_beside(&small);
    let flood = crate::who_paid::flood_when("the advice", |it| {
        it.cause != FloodCause::Undecided && it.duration_s > 4.0
    });
    drop(work);
    pod.set("cpu.max", "max");
    let ended = "The flood of system calls has ended";
    small.child.wait_for_output(ended).unwrap();
    let alerts = lines_with(&small.child, "Aegis is slowing");
    println!("\n    {}", alerts.join("\n    "));
    assert!(alerts.iter().all(|it| it.contains("Falco is too small")));
    assert!(alerts[0].contains("base_syscalls.custom_set: ["));
    drop(small);

    let calls = flood.advice.unwrap().calls;
    let settings = calls
        .iter()
        .map(|call| format!("--option=base_syscalls.custom_set[]=!{}", call.name));
    let settings = Vec::from_iter(settings);
    let advised = start(&Vec::from_iter(settings.iter().map(String::as_str)));
    let (held, _work) = (held_s("web"), work_beside(&advised));
    let began = service.cpu_time().unwrap();
    std::thread::sleep(Duration::from_secs(20));
    assert!(held > 0.0 && service.cpu_time().unwrap() > began);
    assert_eq!((held_s("web"), advised.counts().unwrap().drops), (held, 0));
    pod.set("cpu.max", "max");
}

#[test]
fn events_that_are_costly_to_parse_lose_nothing_stall_nothing_and_are_named() {
    let collector = start(&["-o", "engine.modern_ebpf.buf_size_preset=4"]);
    let flood = Flood {
        work: Work::Inherit,
        ..Flood::of_processes(4, 60_000)
    };
    let load = |collector: &Collector| Trial::of(collector, &flood).unwrap();
    println!();
    let status = assert_lossless_now(load(&collector));
    assert_eq!(status.feeds[0].stalls, 0);
    assert_eq!(status.flood.unwrap().producer.name, "aegis-rig");
    stop_the_daemon();
    assert_control_loses(&collector, load);
}

#[test]
fn a_reload_in_the_middle_of_a_flood_loses_nothing_and_leaks_nothing() {
    let mut collector = start(&[]);
    let _flood = Flood::endless(288).start().unwrap();
    status_when("the flood", |status| status.floods > 0).unwrap();
    let held = resources(collector.pid).unwrap();
    println!();

    collector.child.signal(Signal::SIGHUP).unwrap();
    collector = capturing(collector.child, 2);
    assert_eq!(assert_lossless_now(stand_by(&collector)).feeds.len(), 1);
    assert_eq!(collector.counts().unwrap().drops, 0);
    assert_eq!(resources(collector.pid).unwrap(), held);
    stop_the_daemon();
    wait_for("drops, as the control", || {
        Ok((collector.counts()?.drops > 0).then_some(()))
    })
    .unwrap();
}

#[test]
fn an_exception_silences_a_flood_metrics_count_it_and_a_replay_starts_nothing() {
    let exception = "- macro: aegis_expected_flood\n  condition: (proc.name = aegis-rig)\n  override: {condition: replace}\n";
    fs::write("/tmp/exception.yaml", exception).unwrap();
    let settings = [
        "rules_files[]=/tmp/exception.yaml",
        "metrics.enabled=true",
        "webserver.prometheus_metrics_enabled=true",
        "webserver.listen_address=127.0.0.1",
        "capture.enabled=true",
        "capture.mode=all_rules",
        "capture.default_duration=100",
        "capture.path_prefix=/tmp/replayed",
    ];
    let mut collector = start(&settings.map(|setting| ["-o", setting]).concat());
    println!();
    assert_lossless_now(Trial::of(&collector, &Flood::of_processes(32, 4000)).unwrap());
    let scrape = command_of(["curl", "-s", "http://127.0.0.1:8765/metrics"])
        .output()
        .unwrap();
    let metrics = String::from_utf8_lossy(&scrape.stdout);
    let ours: Vec<_> = metrics
        .lines()
        .filter(|line| line.starts_with("falcosecurity_plugins_aegis"))
        .collect();
    println!("    {}", ours.join("\n    "));
    assert!(
        ours.contains(&"falcosecurity_plugins_aegis_floods_total 1"),
        "{metrics}"
    );
    assert_eq!(lines_with(&collector.child, "process=aegis-rig"), [""; 0]);
    collector.child.signal(Signal::SIGTERM).unwrap();
    collector.child.finish().unwrap();
    wait_for_the_daemon_to_leave();

    let mut files = fs::read_dir("/tmp")
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let file = files
        .find(|path| path.extension().is_some_and(|it| it == "scap"))
        .unwrap();
    let replay = format!("engine.replay.capture_file={}", file.display());
    for flags in [
        &["--dry-run"][..],
        &["-V", "/etc/falco/rules.d/aegis_rules.yaml"],
        &["-o", "engine.kind=replay", "-o", &replay],
    ] {
        let mut child = Child::spawn(&mut falco(flags)).unwrap();
        child.finish().unwrap();
        assert_eq!(lines_with(&child, "aegis: "), [""; 0]);
        assert_eq!(lines_with(&child, "warning"), [""; 0]);
        assert!(!fs::exists(aegis_feed::SOCKET_PATH).unwrap());
    }
}
