//! Starting, stopping and asking the daemon.

use std::fs;

use aegis_feed::status::Health;
use aegis_rig::{Collector, Daemon, Flood, attached_scheduler, wait_for};
use nix::sys::signal::Signal;

use crate::common::*;

#[test]
fn each_signal_detaches_cleanly_in_the_middle_of_a_flood() {
    let collector = Collector::standin(&[]).unwrap();
    for signal in [Signal::SIGTERM, Signal::SIGINT, Signal::SIGQUIT] {
        let mut daemon = Daemon::beside(&collector).unwrap();
        let _flood = Flood::endless(16).start().unwrap();
        daemon
            .status_when("a flood", |status| status.flood.is_some())
            .unwrap();
        assert_eq!(attached_scheduler().as_deref(), Some("aegis"));
        daemon.child.signal(signal).unwrap();
        daemon.child.finish().unwrap();
        assert_eq!(attached_scheduler(), None);
        assert!(!fs::exists(aegis_feed::PIN_DIR).unwrap());
        let goes_on = fs::exists(aegis_feed::GUARD_PIN_DIR).unwrap();
        assert_eq!(goes_on, signal == Signal::SIGTERM);
        assert!(!fs::exists(aegis_feed::SOCKET_PATH).unwrap());
    }
}

#[test]
fn status_succeeds_only_while_a_collector_is_protected() {
    let status = || {
        let output = aegis(&["status", "--json"]).output().unwrap();
        (output.status.code().unwrap(), json_of(&output))
    };
    let (code, json) = status();
    assert_eq!((code, &json["attached"]), (1, &false.into()));

    let daemon = Daemon::with_flags(&["--scheduler=always", "--policy", "rules"]).unwrap();
    let (code, json) = status();
    assert_eq!(
        (code, &json["attached"], &json["policy"]),
        (1, &true.into(), &"rules".into())
    );
    assert_eq!(json["feeds"], serde_json::json!([]));
    assert!(json["unprotected_s"].as_f64().unwrap() > 0.0);

    let collector = Collector::standin(&[]).unwrap();
    daemon.feed_when(&collector, Health::Healthy).unwrap();
    let before = collector.counts().unwrap().events;
    let (code, json) = status();
    let feed = &json["feeds"][0];
    assert_eq!(
        (code, &feed["name"], &feed["drops"]),
        (0, &"aegis-rig".into(), &0.into())
    );
    assert_eq!(feed["pid"], collector.child.pid());
    assert!((0.0..=1.0).contains(&feed["fill"].as_f64().unwrap()));
    assert!(
        (before..=collector.counts().unwrap().events).contains(&feed["events"].as_u64().unwrap())
    );

    let text = String::from_utf8(aegis(&["status"]).output().unwrap().stdout).unwrap();
    assert!(
        text.contains(&format!(
            "aegis-rig (pid {}): protected",
            collector.child.pid()
        )),
        "{text}"
    );
}

#[test]
fn status_fails_under_a_policy_with_no_guard_and_all_of_that_time_is_unprotected() {
    let collector = Collector::standin(&[]).unwrap();
    let daemon = Daemon::with_flags(&["--policy=paper"]).unwrap();
    daemon.feed_when(&collector, Health::Healthy).unwrap();
    assert_eq!(aegis(&["status"]).output().unwrap().status.code(), Some(1));
    let before = daemon.status().unwrap();
    let status = daemon
        .status_when("time to pass", |it| it.uptime_s > before.uptime_s + 3.0)
        .unwrap();
    assert!(status.attached && !status.protected);
    assert!(status.unprotected_s > before.unprotected_s + 2.0);
    assert!(!daemon.stop().unwrap().contains("protecting"));
}

#[test]
fn a_bad_config_is_refused_before_anything_attaches() {
    let attachments = || fs::read_to_string("/sys/kernel/sched_ext/enable_seq").unwrap();
    let before = attachments();
    fs::write("/tmp/bad.toml", "queues = 2\nmax_wait = \"1h\"\n").unwrap();
    let run = aegis(&["run", "--scheduler=always", "--config", "/tmp/bad.toml"])
        .output()
        .unwrap();
    assert_eq!(run.status.code(), Some(1));
    assert!(
        run.stderr
            .starts_with(b"aegis: /tmp/bad.toml:2: `max_wait`")
    );
    assert_eq!(attachments(), before);
}

#[test]
fn a_second_daemon_is_refused_and_the_first_runs_on() {
    let collector = Collector::standin(&[]).unwrap();
    let daemon = Daemon::beside(&collector).unwrap();
    let second = aegis(&["run"]).output().unwrap();
    assert!(String::from_utf8_lossy(&second.stderr).contains("already running"));
    assert!(daemon.status().unwrap().is_protecting());
    assert_eq!(pins().len(), 1);
}

#[test]
fn another_scheduler_is_named_and_left_running() {
    let rival = aegis_rig::attach_rival().unwrap();
    crate::refusals::assert_brake_protects_alone("scheduler", "`rival`", "stop it first");
    assert_eq!(attached_scheduler().as_deref(), Some("rival"));
    drop(rival);
}

#[test]
fn another_scheduler_that_ignores_nice_starves_no_consumer_and_one_with_a_limit_gets_no_reservation()
 {
    let policy_of = |pid: u32| {
        let text = output_of(&mut command_of(["chrt", "-p", &pid.to_string()]));
        text.lines()
            .next()
            .unwrap()
            .rsplit(' ')
            .next()
            .unwrap()
            .to_string()
    };
    let wait_until = |pid: u32, policy: &str| {
        wait_for(policy, || Ok((policy_of(pid) == policy).then_some(()))).unwrap()
    };
    let reserved = "SCHED_DEADLINE|SCHED_RESET_ON_FORK";
    let pod = Cgroup::with_own_cpu_share("falco");
    let collector = Collector::start(pod.command("aegis-rig").arg("standin"), "ready").unwrap();
    let daemon = Daemon::braking(&collector).unwrap();
    let rival = aegis_rig::attach_rival().unwrap();
    wait_until(daemon.child.pid(), reserved);
    assert_eq!(policy_of(collector.pid), "SCHED_OTHER");

    let flood = slowed_flood(32);
    wait_until(collector.pid, reserved);
    assert!(stand_by(&collector).is_lossless());
    pod.set("cpu.max", "50000");
    wait_until(collector.pid, "SCHED_OTHER|SCHED_RESET_ON_FORK");
    drop((flood, rival));
    wait_until(collector.pid, "SCHED_OTHER");
    wait_until(daemon.child.pid(), "SCHED_OTHER");
    daemon.stop().unwrap();
}

#[test]
fn a_caller_without_privileges_is_told_to_be_root() {
    assert_refusal(
        |arguments| as_nobody(aegis(arguments)),
        "privileges",
        "CAP_SYS_ADMIN",
        "as root",
    );
    let in_user_namespace = |arguments: &[&str]| {
        let mut unshare = std::process::Command::new("unshare");
        unshare.args(["--map-root-user", "aegis"]).args(arguments);
        unshare
    };
    assert_refusal(
        in_user_namespace,
        "privileges",
        "CAP_SYS_ADMIN",
        "outside any user namespace",
    );
}
