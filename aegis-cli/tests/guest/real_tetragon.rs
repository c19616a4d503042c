//! The real Tetragon. Opt-in, since Debian does not package it: `AEGIS_TEST_TETRAGON` names its folder.

use std::fs;
use std::process::Command;

use aegis_rig::{Child, Daemon};

use crate::common::assert_lossless;
use crate::logged::*;

const POLICY: &str = "
apiVersion: cilium.io/v1alpha1
kind: TracingPolicy
metadata: { name: opens }
spec:
  kprobes:
    - call: security_file_open
      syscall: false
      args: [{ index: 0, type: file }]
      selectors:
        - matchArgs: [{ index: 0, operator: Prefix, values: [/tmp/flood-tree/] }]
";
const METRICS: &str = "127.0.0.1:2112";

struct Tetragon {
    child: Child,
    folder: tempfile::TempDir,
}

impl Tetragon {
    fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("policy.yaml"), POLICY).unwrap();
        let mut command = Command::new("/job/tetragon/tetragon");
        command.current_dir(folder.path()).args([
            "--bpf-lib=/job/tetragon/bpf",
            "--tracing-policy=policy.yaml",
            "--export-filename=events.json",
            "--export-file-max-size-mb=1000",
            &format!("--metrics-server={METRICS}"),
        ]);
        let mut child = Child::spawn(&mut command).unwrap();
        child.wait_for_output("Listening for events").unwrap();
        Self { child, folder }
    }

    fn metric(&self, name: &str) -> u64 {
        let page = Command::new("curl")
            .args(["-sf", &format!("http://{METRICS}/metrics")])
            .output();
        let page = String::from_utf8(page.unwrap().stdout).unwrap();
        let value = |line: &str| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap() as u64;
        page.lines()
            .filter(|line| line.starts_with(name))
            .map(value)
            .sum()
    }
}

impl LoggingCollector for Tetragon {
    fn child(&self) -> &Child {
        &self.child
    }

    fn drops(&self) -> u64 {
        self.metric("tetragon_bpf_missed_events_total")
    }

    fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join("events.json")).unwrap_or_default()
    }
}

/// Its exporter is slower than its reader, so the queues between them need a guard as the ring does.
#[test]
fn tetragon_loses_nothing_in_its_ring_or_its_queues() {
    let tetragon = Tetragon::start();
    assert_lost(flood_of(&tetragon, 1000));
    let daemon = Daemon::start().unwrap();
    let status = daemon
        .status_when("both feeds", |status| status.feeds.len() == 2)
        .unwrap();
    let mut feeds: Vec<_> = status
        .feeds
        .iter()
        .map(|feed| (&*feed.name, feed.drops))
        .collect();
    feeds.sort();
    assert_eq!(
        feeds,
        [
            ("tetragon", Some(tetragon.drops())),
            ("tetragon-queue", None)
        ]
    );

    let lost_inside = || {
        tetragon.metric("tetragon_observer_ringbuf_queue_events_lost_total")
            + tetragon.metric("tetragon_notify_overflowed_events_total")
    };
    let before = lost_inside();
    let status = assert_lossless(&daemon, flood_of(&tetragon, 1000));
    assert_eq!(lost_inside(), before);
    assert!(
        status.feeds.iter().all(|feed| feed.stalls == 0),
        "{status:#?}"
    );
    daemon.stop().unwrap();
}
