use std::time::Duration;

use aegis_feed::status::{FloodCause, FloodStatus, Health};
use proptest::prelude::*;

use super::*;
use crate::budget::{BURST, PERIOD};
use crate::event::Kind::{self, *};

const STEP: Duration = Duration::from_millis(250);

/// A daemon, and a alerts that hears it four times a second.
struct Scene {
    alerts: Alerts,
    now: Instant,
    report: FeedReport,
}

impl Scene {
    fn new() -> Self {
        let mut scene = Self {
            alerts: Alerts::default(),
            now: Instant::now(),
            report: FeedReport::default(),
        };
        scene.restart();
        assert!(scene.step().is_empty());
        scene
    }

    fn restart(&mut self) {
        self.report = FeedReport {
            is_first: true,
            ..FeedReport::default()
        };
        self.report.status.attached = true;
        self.report.feed.health = Health::Healthy;
        (self.report.feed.events, self.report.feed.drops) = (Some(0), Some(0));
        self.report.feed.drops_before_feed = Some(0);
    }

    fn step(&mut self) -> Vec<Event> {
        self.now += STEP;
        self.report.feed.events = self.report.feed.events.map(|count| count + 1000);
        if let Some(flood) = self
            .report
            .status
            .flood
            .as_mut()
            .filter(|flood| flood.ongoing)
        {
            flood.duration_s += STEP.as_secs_f64();
        }
        let events = self.alerts.hear(self.now, Ok(&self.report));
        self.report.is_first = false;
        events
    }

    fn kinds(&mut self) -> Vec<Kind> {
        self.step().iter().map(|event| event.kind).collect()
    }

    fn step_without_daemon(&mut self) -> Vec<Event> {
        self.now += STEP;
        self.restart();
        self.alerts.hear(self.now, Err("it has gone"))
    }

    fn flood(&mut self, name: &str) {
        let status = &mut self.report.status;
        if !status.flood.as_ref().is_some_and(|flood| flood.ongoing) {
            status.floods += 1;
            status.flood = Some(FloodStatus {
                ongoing: true,
                ..FloodStatus::default()
            });
        }
        let producer = &mut status.flood.as_mut().unwrap().producer;
        (producer.name, producer.cgroup) = (name.into(), Some("/jobs".into()));
        (producer.pid, producer.tid, producer.bytes_per_cpu_s) = (40, 41, 900);
    }

    fn calm(&mut self) {
        if let Some(flood) = &mut self.report.status.flood {
            flood.ongoing = false;
        }
    }
}

#[test]
fn a_flood_is_told_once_with_its_thread_rate_and_cgroup_and_then_its_end() {
    let mut scene = Scene::new();
    scene.flood("find");
    let [began] = &scene.step()[..] else { panic!() };
    assert_eq!((began.name(), began.thread.unwrap().0), ("aegis_flood", 41));
    assert_eq!(
        began.data,
        r#"cgroup="/jobs" process="find" pid=40 tid=41 events_per_s=4000 bytes_per_cpu_s=900"#
    );
    assert!((0..7).all(|_| scene.step().is_empty()));
    scene.calm();
    let [ended] = &scene.step()[..] else { panic!() };
    assert_eq!(ended.name(), "aegis_flood_end");
    assert!(
        ended
            .data
            .ends_with("events_per_s=4000 duration_s=2.0 drops=0"),
        "{ended:?}"
    );
    assert!(scene.step().is_empty());
}

#[test]
fn a_small_collector_is_told_as_that_once_it_is_measured_and_a_flood_after_it_is_told_too() {
    let mut scene = Scene::new();
    scene.flood("nginx");
    let mut told_when = |cause| {
        scene.report.status.flood.as_mut().unwrap().cause = cause;
        let events = scene.step().into_iter();
        Vec::from_iter(events.map(|event| event.data.ends_with(" cause=small_collector")))
    };
    assert!(told_when(FloodCause::Undecided).is_empty());
    assert_eq!(told_when(FloodCause::SmallCollector), [true]);
    assert!(told_when(FloodCause::SmallCollector).is_empty());
    assert_eq!(told_when(FloodCause::Flood), [false]);
}

#[test]
fn the_end_of_a_flood_has_only_the_drops_of_that_flood() {
    let mut scene = Scene::new();
    for (before, after, own) in [(5000, 5000, 0), (6000, 6007, 7), (6007, 3, 3)] {
        scene.report.feed.drops = Some(before);
        scene.step();
        scene.flood("find");
        scene.report.feed.drops = Some(after);
        scene.step();
        scene.calm();
        let [ended] = &scene.step()[..] else { panic!() };
        assert!(ended.data.ends_with(&format!(" drops={own}")), "{ended:?}");
    }
}

#[test]
fn a_policy_with_no_guard_is_told_as_no_protection() {
    let mut scene = Scene::new();
    scene.report.status.policy = Some("paper".into());
    let [lost] = &scene.step()[..] else { panic!() };
    assert!(lost.kind == Unprotected && lost.data.contains("no guard"));
    assert!(!scene.alerts.figures().is_protected);
}

#[test]
fn a_second_producer_does_not_hide_behind_the_first() {
    let mut scene = Scene::new();
    for (name, kinds) in [
        ("backup", &[Flood][..]),
        ("attack", &[Flood]),
        ("backup", &[]),
    ] {
        scene.flood(name);
        assert_eq!(scene.kinds(), kinds);
    }
}

#[test]
fn another_program_does_not_hide_behind_the_firsts_name() {
    let mut scene = Scene::new();
    scene.flood("backup");
    for inode in [1, 2] {
        scene
            .report
            .status
            .flood
            .as_mut()
            .unwrap()
            .producer
            .executable_inode = inode;
        assert_eq!(scene.kinds(), [Flood]);
    }
}

#[test]
fn a_producer_does_not_hide_among_floods_that_spend_the_budget() {
    let mut scene = Scene::new();
    let names = [
        ["backup"; BURST as usize + 1].as_slice(),
        &["attack"],
        &["backup"; 50],
    ]
    .concat();
    let told = names.into_iter().flat_map(|name| {
        scene.flood(name);
        scene.calm();
        scene.step()
    });
    assert_eq!(
        told.filter(|event| event.data.contains("attack")).count(),
        1
    );
}

#[test]
fn floods_over_the_budget_are_told_late_with_how_many_were_skipped() {
    let mut scene = Scene::new();
    let mut told = 0;
    for _ in 0..BURST + 3 {
        scene.flood("find");
        scene.calm();
        told += scene.step().len();
    }
    assert_eq!(told, 2 * BURST as usize);
    scene.now += PERIOD;
    let [began, ended] = &scene.step()[..] else {
        panic!()
    };
    assert!(
        began.data.ends_with("skipped=2") && ended.kind == FloodEnd,
        "{began:?}"
    );
    assert_eq!(scene.alerts.figures().floods, u64::from(BURST) + 3);
}

#[test]
fn a_flood_that_was_over_before_the_feed_is_not_told_and_one_that_goes_on_is() {
    let mut scene = Scene::new();
    scene.restart();
    scene.flood("find");
    scene.calm();
    assert_eq!(scene.kinds(), []);
    scene.restart();
    scene.flood("find");
    assert_eq!(scene.kinds(), [Flood]);
}

#[test]
fn a_stall_and_its_drops_are_one_alert() {
    let mut scene = Scene::new();
    scene.report.feed.stalls = 1;
    for (health, kinds) in [
        (Health::Stalled, &[Stall][..]),
        (Health::Stalled, &[]),
        (Health::Dropping, &[]),
        (Health::Healthy, &[Protected]),
    ] {
        scene.report.feed.health = health;
        assert_eq!(scene.kinds(), kinds);
    }
}

#[test]
fn a_spared_workload_that_is_found_to_blame_after_the_first_drops_is_told_once() {
    let mut scene = Scene::new();
    scene.report.feed.health = Health::Dropping;
    assert_eq!(scene.kinds(), [Unprotected]);
    scene.report.feed.overrun_by = Some("/web".into());
    assert!(scene.step()[0].data.contains(r#"overrun_by="/web""#));
    assert_eq!(scene.kinds(), []);
}

#[test]
fn a_stall_that_was_slept_through_is_told() {
    let mut scene = Scene::new();
    scene.report.feed.stalls = 1;
    assert_eq!([scene.kinds(), scene.kinds()], [[Stall], [Protected]]);
}

#[test]
fn time_without_a_daemon_is_told_once_and_counted() {
    let mut scene = Scene::new();
    let events: Vec<_> = (0..7).flat_map(|_| scene.step_without_daemon()).collect();
    assert!(
        matches!(&events[..], [lost] if lost.data.starts_with(r#"reason="it has gone" stalls"#))
    );
    assert_eq!(scene.alerts.figures().drops, None);
    assert_eq!(scene.step()[0].data, "drops=0 stalls=0 unprotected_s=2.0");
}

#[test]
fn the_manual_has_every_metric() {
    let mut scene = Scene::new();
    scene.step();
    let metrics: Vec<_> = scene.alerts.figures().metrics().collect();
    assert_eq!(metrics.len(), crate::figures::MAX_METRICS);
    for metric in metrics {
        let debug = format!("{metric:?}");
        let name = debug.split('"').nth(1).unwrap();
        assert!(
            include_str!("../../../docs/plugin.md").contains(&format!("| `{name}` |")),
            "{name}"
        );
    }
}

proptest! {
    #[test]
    fn events_stay_within_their_budget_and_never_claim_protection_falsely(
        acts in prop::collection::vec(0..8u8, 0..400),
    ) {
        let (mut scene, mut count, mut is_said_protected) = (Scene::new(), 0, true);
        for (step, &act) in acts.iter().enumerate() {
            match act {
                0 => scene.flood(&step.to_string()),
                1 => scene.calm(),
                2 => scene.report.feed.health = Health::Dropping,
                3 => scene.report.feed.health = Health::Stalled,
                _ => scene.report.feed.health = Health::Healthy,
            }
            for event in if act == 7 { scene.step_without_daemon() } else { scene.step() } {
                count += 1;
                match event.kind {
                    Protected => is_said_protected = true,
                    Stall | Unprotected => is_said_protected = false,
                    Flood | FloodEnd => {}
                }
            }
            prop_assert!(scene.alerts.figures().is_protected || !is_said_protected);
        }
        // A token pays for a flood and its end, or for good news and three steps of bad.
        let tokens = BURST + (STEP * acts.len() as u32).div_duration_f32(PERIOD) as u32;
        prop_assert!(count <= 6 * tokens + 3);
    }
}
