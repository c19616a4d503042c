//! The packages, on a host that systemd runs.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use aegis_feed::status::{Health, Status};
use aegis_feed::{Client, SOCKET_PATH};
use aegis_rig::{Child, Collector, Flood, Trial, is_anything_attached, status_when, wait_for};

use crate::common::*;

const INSTALL_DEB: &str = "dpkg -i /job/bin/packages/*.deb";
const RPM: &str = "rpm --dbpath /tmp/rpm --nodeps";
const FALCO_FILES: [&str; 2] = [
    "/etc/falco/config.d/aegis.yaml",
    "/etc/falco/rules.d/aegis_rules.yaml",
];
/// As in Falco's falco-modern-bpf.service.
const CONFINEMENT: [&str; 8] = [
    "UMask=0077",
    "PrivateTmp=true",
    "NoNewPrivileges=yes",
    "ProtectHome=read-only",
    "ProtectSystem=full",
    "ProtectKernelTunables=true",
    "RestrictRealtime=true",
    "RestrictAddressFamilies=~AF_PACKET",
];

/// The guest's tree outlasts it, so this takes out whatever a test has left.
struct Tidy;

impl Drop for Tidy {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let _ = command_of(["journalctl", "--no-pager", "-n", "40"]).status();
        }
        let script = format!(
            "systemctl stop collector; dpkg --purge aegis-sched; {RPM} -e aegis-sched
             rm -rf /etc/falco /etc/aegis /usr/local/bin/falco"
        );
        let _ = command_of(["sh", "-c", &script]).output();
    }
}

fn confined(words: &[String], ready: &str) -> Collector {
    let mut output = Child::spawn(&mut command_of(["sleep", "infinity"])).unwrap();
    let mut run = Command::new("systemd-run");
    run.args(["--unit=collector", "--collect", "--setenv=AEGIS_GUEST=1"])
        .args(CONFINEMENT.map(|property| format!("--property={property}")))
        .arg(format!(
            "--property=StandardOutput=append:/proc/{}/fd/1",
            output.pid()
        ))
        .arg(format!(
            "--property=BindReadOnlyPaths=/usr/share/falco/plugins/libaegis.so:{}",
            aegis_rig::PLUGIN
        ));
    output_of(run.args(words.iter().map(|word| word.replace('$', "$$"))));
    output.wait_for_output(ready).unwrap();
    let pid = shell("systemctl show --value --property=MainPID collector")
        .trim()
        .parse()
        .unwrap();
    Collector::among(output, vec![pid])
        .unwrap()
        .capturing()
        .unwrap()
}

fn stand_in_for_falco(script: &str) {
    const PATH: &str = "/usr/local/bin/falco";
    let _ = fs::remove_file(PATH);
    fs::write(PATH, format!("#!/bin/sh\n{script}\n")).unwrap();
    fs::set_permissions(PATH, fs::Permissions::from_mode(0o755)).unwrap();
}

fn protecting() -> Status {
    status_when("a protected collector", Status::is_protecting).unwrap()
}

fn assert_gone() {
    assert!(!is_anything_attached() && !fs::exists(aegis_feed::PIN_DIR).unwrap());
    assert!(Client::connect(SOCKET_PATH).is_err());
    for file in FALCO_FILES.iter().chain(&[
        "/usr/bin/aegis",
        "/etc/systemd/system/sockets.target.wants/aegis.socket",
    ]) {
        assert!(fs::symlink_metadata(file).is_err(), "{file}");
    }
}

#[test]
fn the_deb_protects_a_confined_collector_and_an_upgrade_in_a_flood_loses_nothing() {
    let _tidy = Tidy;
    shell(INSTALL_DEB);
    let mut collector = confined(
        &Collector::sinsp_words(Collector::CANARIES, "%fd.name"),
        "-- Start capture",
    );
    collector.prints_canaries = true;
    protecting();
    println!();
    let status = assert_lossless_now(many_processes(&collector));
    assert_eq!(
        status.flood.unwrap().producer.cgroup.unwrap(),
        "/system.slice/job.service"
    );

    // The upgrade, and so the new daemon's start, is beside a flood in a cgroup of its own.
    let tenant = Cgroup::with_own_cpu_share("tenant");
    let flood = Flood::endless(96)
        .start_from(tenant.command("aegis-rig"))
        .unwrap();
    let pid = || shell("systemctl show --value --property=MainPID aegis");
    let (trial, old_pid) = (Trial::begin(&collector).unwrap(), pid());
    shell(INSTALL_DEB);
    protecting();
    shell("systemctl reload aegis");
    drop(flood);
    assert_lossless_now(trial.end().unwrap());
    assert_ne!(pid(), old_pid);

    let journal = shell("journalctl --unit=aegis --priority=info..info --output=cat");
    assert!(
        journal.contains("\nthe scheduler is attached, with the rules policy\n"),
        "{journal}"
    );
    assert_eq!(
        shell("systemctl show --value --property=NRestarts aegis"),
        "0\n"
    );
    shell("dpkg --remove aegis-sched");
    assert_gone();
    assert_control_loses(&collector, many_threads);
}

#[test]
fn the_watchdog_replaces_a_stuck_daemon_and_the_packaged_plugin_registers_again() {
    let _tidy = Tidy;
    shell(&format!(
        "mkdir /etc/aegis; echo 'discover = false' >/etc/aegis/aegis.toml; {INSTALL_DEB}"
    ));
    let words = [
        "/job/bin/aegis-rig",
        "standin",
        "--plugin",
        r#"{"required": true}"#,
    ];
    let collector = confined(&words.map(String::from), "ready");
    let pid = || shell("systemctl show --value --property=MainPID aegis");
    let first = pid();
    shell("systemctl kill --signal=STOP aegis");
    wait_for("another daemon", || {
        Ok((![&first, "0\n"].contains(&pid().as_str())).then_some(()))
    })
    .unwrap();
    assert_eq!(
        (protecting().feeds[0].pid, protecting().feeds[0].health),
        (collector.pid, Health::Healthy)
    );
    assert!(shell("journalctl --unit=aegis").contains("Watchdog timeout"));
}

#[test]
fn the_hardened_unit_lets_the_daemon_find_auditd_and_a_perf_array() {
    let _tidy = Tidy;
    let described =
        r#"[[collector]]\nname = "opensnoop"\nprogram = "opensnoop-libbpf"\nbuffer = "events"\n"#;
    shell(&format!(
        "mkdir -p /etc/aegis /var/log/audit; printf '{described}' >/etc/aegis/aegis.toml; {INSTALL_DEB}"
    ));
    let _collectors = [&["auditd", "-n"][..], &["opensnoop-libbpf"]]
        .map(|words| Child::spawn(&mut command_of(words)).unwrap());
    let is_healthy = |feed: &&aegis_feed::status::FeedStatus| {
        feed.health == Health::Healthy && feed.drops.is_some()
    };
    status_when("both feeds", |status| {
        status.feeds.iter().filter(is_healthy).count() == 2
    })
    .unwrap();
}

#[test]
fn falcos_config_names_the_plugin_only_while_it_is_there_and_an_operators_own_is_kept() {
    let _tidy = Tidy;
    let install_rpm = format!("{RPM} -i /job/bin/packages/*.rpm");
    for (install, remove) in [
        (install_rpm.as_str(), format!("{RPM} -e aegis-sched")),
        (INSTALL_DEB, "dpkg -r aegis-sched".into()),
    ] {
        shell(install);
        assert!(status_when("an answer", |_| true).unwrap().brake.on);
        assert!(
            FALCO_FILES
                .iter()
                .all(|file| fs::read_to_string(file).unwrap().contains("aegis"))
        );
        shell(&format!(
            "rm {0}; echo own aegis >{0}; {remove}",
            FALCO_FILES[0]
        ));
        assert_gone();
        shell(install);
        assert_eq!(fs::read_to_string(FALCO_FILES[0]).unwrap(), "own aegis\n");
        shell(&remove);
    }

    stand_in_for_falco(&format!("! [ -e {} ]", FALCO_FILES[0]));
    assert!(shell(INSTALL_DEB).contains("does not accept the plugin"));
    shell("falco");
}

#[test]
fn a_falco_whose_plugins_a_drop_in_would_replace_gets_none_and_a_reload_is_announced() {
    let _tidy = Tidy;
    let is_linked = || FALCO_FILES.map(|file| fs::symlink_metadata(file).is_ok());
    stand_in_for_falco(r#"[ $# = 0 ] && sleep 600; echo '{"falco_version":"0.41.0"}'"#);
    let _running = Child::spawn(&mut Command::new("falco")).unwrap();
    assert!(shell(INSTALL_DEB).contains("Falco may reload") && is_linked() == [true; 2]);

    stand_in_for_falco("echo 'Falco version: 0.40.0'");
    for before in ["true", "dpkg -r aegis-sched"] {
        let said = shell(&format!("{before}; {INSTALL_DEB}"));
        assert!(said.contains("needs Falco 0.41") && is_linked() == [false; 2]);
    }
}

#[test]
fn the_service_can_start_before_auditd_and_before_its_metrics_have_their_address() {
    let _tidy = Tidy;
    shell(&format!(
        r#"mkdir /etc/aegis; echo 'metrics = "203.0.113.7:9464"' >/etc/aegis/aegis.toml; {INSTALL_DEB}"#
    ));
    assert!(shell("journalctl --unit=aegis").contains("served once it has"));
    shell("systemctl is-active aegis");
    // auditd starts before all of these.
    let earlier = shell("systemctl show --value --property=After aegis.service aegis.socket");
    assert!(
        !["sysinit.target", "basic.target", "sockets.target"]
            .iter()
            .any(|it| earlier.contains(it))
    );
    let later = shell("systemctl show --value --property=Before aegis.service");
    assert!(later.contains("auditd.service") && later.contains("tetragon.service"));
}

#[test]
fn the_tarball_protects_from_wherever_it_is_unpacked() {
    shell("mkdir /tmp/unpacked; cd /tmp/unpacked; tar -xf /job/bin/packages/*.tar.gz
           cd usr/share; ls man/man1/aegis-report.1.gz man/man1/eaudit.1.gz bash-completion/completions/aegis*");
    let collector = Collector::standin(&[]).unwrap();
    assert_control_loses(&collector, quick_flood);
    let daemon =
        aegis_rig::Daemon::start_from(Command::new("/tmp/unpacked/usr/bin/aegis"), &[]).unwrap();
    protecting();
    assert_lossless(&daemon, quick_flood(&collector));
    daemon.stop().unwrap();
}
