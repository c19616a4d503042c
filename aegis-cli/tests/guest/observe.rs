//! Observing, on kernels with sched_ext and without.

use aegis_daemon::record::now_ms;
use aegis_feed::status::Health;
use aegis_rig::{Child, Collector, Flood, attached_scheduler, has_sched_ext, status_when};
use nix::sys::signal::Signal;

use crate::common::*;

/// Returns once it is healthy.
pub fn start(flags: &[&str]) -> Child {
    let mut command = aegis(&["run", "--metrics=127.0.0.1:9464"]);
    let mut daemon = Child::spawn(command.args(flags)).unwrap();
    aegis_rig::wait_for("a healthy daemon", || {
        anyhow::ensure!(daemon.is_running()?, daemon.output()?);
        let mut curl = command_of(["curl", "-sf", "http://127.0.0.1:9464/healthz"]);
        Ok(curl.output()?.status.success().then_some(()))
    })
    .unwrap();
    daemon
}

/// Returns its log.
pub fn stop(mut daemon: Child) -> String {
    daemon.signal(Signal::SIGTERM).unwrap();
    daemon.finish().unwrap();
    assert!(pins().is_empty() && !aegis_rig::is_anything_attached());
    daemon.output().unwrap()
}

/// An observer finds the collector and holds nobody. Its status and its report have the flood, and
/// exactly the drops that the collector has counted.
pub fn assert_observed(collector: &Collector) {
    let daemon = start(&["--mode=observe"]);
    let found = status_when("the feed", |status| !status.feeds.is_empty()).unwrap();
    let (began_ms, before) = (now_ms(), collector.counts().unwrap());
    let flood = Flood::endless(32).start().unwrap();
    let pids = flood.group().unwrap();
    let status = status_when("the flood", |status| {
        let is_named = status
            .observed_flood
            .as_ref()
            .is_some_and(|it| pids.contains(&it.producer.pid));
        is_named && status.feeds[0].fill > 0.9 && status.feeds[0].drops > Some(before.drops)
    })
    .unwrap();
    drop(flood);
    collector.drain().unwrap();
    assert!(status.observing && !status.attached && attached_scheduler().is_none());
    assert_eq!(
        (status.holds, status.floods, status.feeds[0].health),
        (0, 0, Health::Detached)
    );
    assert_eq!(aegis(&["status"]).output().unwrap().status.code(), Some(1));
    assert!(complaint(&["train"]).contains("only observes"));

    let (code, report) = report_since(began_ms, &found.feeds[0].name);
    let (ours, drops) = (
        &report["collectors"][0],
        collector.counts().unwrap().since(before).drops,
    );
    assert_eq!(
        (code, &ours["drops"], &ours["gaps"][0]["cause"]),
        (4, &drops.into(), &"observing".into()),
        "{report:#}"
    );
    let flood = &report["floods"][0];
    let named = flood["producers"][0]["pid"].as_u64().unwrap() as u32;
    assert!(
        flood["held_s"].is_null() && pids.contains(&named),
        "{report:#}"
    );
    let total = collector.counts().unwrap().drops;
    status_when("every drop", |status| status.feeds[0].drops == Some(total)).unwrap();
    println!("\n    {drops} events were dropped, by both counts");
    let log = stop(daemon);
    assert!(
        log.contains("only observing") && !log.contains("protecting") && !log.contains("slowing"),
        "{log}"
    );
}

#[test]
fn an_observer_holds_nobody_and_reports_the_fill_the_drops_and_who_floods() {
    assert_observed(&Collector::standin(&[]).unwrap());
}

#[test]
fn auto_enforces_with_or_without_sched_ext_and_says_how_at_readyz() {
    let daemon = start(&["--mode=auto"]);
    let (code, body) = http_get(9464, "/readyz");
    assert_eq!((code, attached_scheduler()), (200, None));
    let how = match has_sched_ext() {
        true => "the brake protects alone: the scheduler waits for a flood",
        false => "the brake protects alone: this kernel",
    };
    assert!(body.starts_with(how), "{body}");
    stop(daemon);
}
