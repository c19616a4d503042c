//! Debian's auditd.

use std::fs;
use std::process::Command;

use aegis_feed::status::Status;
use aegis_rig::{Child, Daemon, Flood, NOBODY, wait_for};

use crate::common::*;
use crate::logged::*;

pub struct Auditd {
    child: Child,
    folder: tempfile::TempDir,
}

fn auditctl(words: &str) -> String {
    let output = Command::new("auditctl")
        .args(words.split(' '))
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn setting(name: &str) -> u64 {
    let status = auditctl("-s");
    let value = status
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
    value.unwrap().parse().unwrap()
}

impl Auditd {
    /// With its stock config, but for where the log is and that it is never rotated.
    pub fn start() -> Self {
        Self::with_plugins(std::path::Path::new("/etc/audit/plugins.d"))
    }

    fn with_plugins(plugins: &std::path::Path) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let config = fs::read_to_string("/etc/audit/auditd.conf").unwrap();
        let config = config.replace("/var/log/audit", folder.path().to_str().unwrap());
        let config = config.replace(
            "max_log_file_action = ROTATE",
            "max_log_file_action = IGNORE",
        );
        let config = config.replace("/etc/audit/plugins.d", plugins.to_str().unwrap());
        fs::write(folder.path().join("auditd.conf"), config).unwrap();
        let mut child =
            Child::spawn(Command::new("auditd").args(["-n", "-c"]).arg(folder.path())).unwrap();
        wait_for("auditd to start", || {
            anyhow::ensure!(child.is_running()?, "{}", child.output()?);
            Ok((setting("pid") == u64::from(child.pid())).then_some(()))
        })
        .unwrap();
        auditctl("-b 8192 --backlog_wait_time 0 -f 0");
        auditctl(&format!(
            "-a always,exit -F arch=b64 -S openat -F uid={NOBODY}"
        ));
        Self { child, folder }
    }
}

impl LoggingCollector for Auditd {
    fn child(&self) -> &Child {
        &self.child
    }

    fn drops(&self) -> u64 {
        setting("lost")
    }

    fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder.path().join("audit.log")).unwrap()).into()
    }
}

impl Drop for Auditd {
    fn drop(&mut self) {
        auditctl("-D");
        auditctl("-e 0");
        self.child.signal(nix::sys::signal::SIGTERM).unwrap();
        self.child.wait().unwrap();
    }
}

#[test]
fn auditd_loses_nothing_and_keeps_its_socket_and_its_settings() {
    let auditd = Auditd::start();
    let settings = || {
        [
            "pid",
            "enabled",
            "failure",
            "rate_limit",
            "backlog_limit",
            "backlog_wait_time",
        ]
        .map(setting)
    };
    let before = settings();
    let (daemon, feed) = assert_found_and_protected(&auditd, 1000, "");
    assert_eq!((&*feed.name, feed.drops), ("auditd", Some(auditd.drops())));
    daemon.stop().unwrap();
    assert_eq!(settings(), before);
}

#[test]
fn an_auditd_that_starts_later_is_found_and_its_feed_follows_its_limit_and_its_exit() {
    let daemon = Daemon::start().unwrap();
    let auditd = Auditd::start();
    let has_bytes = |bytes: u64| {
        let check = |status: &Status| matches!(&status.feeds[..], [one] if one.ring_bytes == bytes);
        daemon.status_when("the backlog's size", check).unwrap();
    };
    has_bytes(8192 * 256);
    auditctl("-b 1024");
    has_bytes(1024 * 256);
    drop(auditd);
    let programs = || command_of(["bpftool", "prog"]).output().unwrap().stdout;
    daemon
        .status_when("the feed and its programs to go", |status| {
            status.feeds.is_empty() && !String::from_utf8_lossy(&programs()).contains("aegis_audit")
        })
        .unwrap();
    daemon.stop().unwrap();
}

#[test]
fn records_that_a_rate_limit_loses_are_not_a_full_ring_even_after_a_reset() {
    let (auditd, daemon) = (Auditd::start(), Daemon::start().unwrap());
    let has_counts = |drops: u64, other: u64| {
        let check = |status: &Status| matches!(&status.feeds[..], [one] if (one.drops, one.other_drops) == (Some(drops), Some(other)));
        daemon.status_when("the kernel's count", check).unwrap();
    };
    let before = auditd.drops();
    has_counts(before, 0);
    let (began_ms, flood) = (aegis_daemon::record::now_ms(), Flood::of_processes(1, 300));
    let lose = || {
        auditctl("-r 10");
        flood.start().unwrap().finish().unwrap();
        auditctl("-r 0");
        auditd.drops()
    };
    let first = lose() - before;
    has_counts(before, first);
    // It reports the count that it has cleared as a failure.
    command_of(["auditctl", "--reset-lost"]).output().unwrap();
    has_counts(0, 0);
    let second = lose();
    has_counts(0, second);
    assert!(first > 0 && second > 0);

    let (_, report) = report_since(began_ms, "auditd");
    let gaps = report["collectors"][0]["gaps"].as_array().unwrap();
    let total = |name: &str| gaps.iter().flat_map(|gap| gap[name].as_u64()).sum::<u64>();
    assert_eq!(
        (total("drops"), total("other_drops")),
        (0, first + second),
        "{report:#}"
    );
    assert!(!daemon.stop().unwrap().contains("a ring is full"));
}

#[test]
fn a_kernel_that_hides_its_addresses_is_named_as_the_cause() {
    let auditd = Auditd::start();
    fs::write("/proc/sys/kernel/kptr_restrict", "2").unwrap();
    let mut daemon = Daemon::start().unwrap();
    daemon
        .child
        .wait_for_output("cannot protect auditd")
        .unwrap();
    fs::write("/proc/sys/kernel/kptr_restrict", "0").unwrap();
    assert!(!daemon.status().unwrap().is_protecting());
    assert_eq!(lines_with(&daemon.child, "kernel.kptr_restrict").len(), 1);
    drop(auditd);
}

#[test]
fn auditd_loses_nothing_while_a_plugin_reads_its_records() {
    let plugins = tempfile::tempdir().unwrap();
    let copy = tempfile::NamedTempFile::new().unwrap();
    let plugin = format!(
        "active = yes\ndirection = out\ntype = always\nformat = string\npath = /usr/bin/dd\nargs = of={} bs=4k\n",
        copy.path().display()
    );
    fs::write(plugins.path().join("copy.conf"), plugin).unwrap();
    let auditd = Auditd::with_plugins(plugins.path());
    assert_found_and_protected(&auditd, 1000, "")
        .0
        .stop()
        .unwrap();
    // The control's records are among these, and auditd's own queue may lose some of either flood's.
    let copied = fs::read_to_string(copy.path())
        .unwrap()
        .matches("/file-")
        .count() as u64;
    assert!(
        copied > auditd.opens() / 2,
        "the plugin got {copied} of {} opens",
        auditd.opens()
    );
}
