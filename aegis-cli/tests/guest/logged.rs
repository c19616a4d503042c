//! Collectors that are judged by what they print: a line for each file that a flood opens.

use std::time::Duration;

use aegis_feed::status::{FeedStatus, Health};
use aegis_rig::{Child, Counts, Daemon, Flood, Outcome, is_anything_attached, wait_for};

use crate::common::assert_lossless;

pub trait LoggingCollector {
    fn child(&self) -> &Child;

    /// Its own count.
    fn drops(&self) -> u64;

    fn log(&self) -> String {
        self.child().output().unwrap()
    }

    fn opens(&self) -> u64 {
        self.log().matches("/file-").count() as u64
    }
}

/// Runs `load`, which opens so many files, and says what each collector made of it.
pub fn outcomes_of(
    collectors: &[&dyn LoggingCollector],
    opens: u64,
    load: impl FnOnce(),
) -> Vec<Outcome> {
    // The first flood plants the tree of files, which opens each.
    Flood::of_processes(1, 0).start().unwrap().finish().unwrap();
    std::thread::sleep(Duration::from_secs(1));
    let before: Vec<_> = collectors
        .iter()
        .map(|one| (one.opens(), one.drops()))
        .collect();
    let began = std::time::Instant::now();
    load();
    let outcome =
        |(collector, (opens_before, drops_before)): (&&dyn LoggingCollector, (u64, u64))| {
            let mut last = None;
            let events = wait_for("the collector to print all that it has", || {
                let seen = collector.opens() - opens_before;
                if seen >= opens || last.replace(seen) == Some(seen) {
                    return Ok(Some(seen));
                }
                std::thread::sleep(Duration::from_secs(3));
                Ok(None)
            });
            let (seen, drops) = (events.unwrap(), collector.drops() - drops_before);
            Outcome {
                counts: Counts {
                    events: seen + drops,
                    drops,
                },
                canaries: opens as usize,
                missing: opens.abs_diff(seen) as usize,
                time: began.elapsed(),
            }
        };
    collectors.iter().zip(before).map(outcome).collect()
}

/// 32 processes each open so many files.
pub fn flood_of(collector: &dyn LoggingCollector, opens: u32) -> Outcome {
    let flood = || {
        Flood::of_processes(32, opens)
            .start()
            .unwrap()
            .finish()
            .unwrap()
    };
    outcomes_of(&[collector], 32 * u64::from(opens), flood)[0]
}

pub fn assert_lost(outcome: Outcome) {
    assert!(!is_anything_attached());
    println!("\n    without Aegis: {outcome}");
    assert!(
        outcome.counts.drops > 0 && outcome.missing > 0,
        "the control lost nothing"
    );
}

/// Waits for its feed to be healthy, and to have numbers.
pub fn feed_of(daemon: &Daemon, collector: &dyn LoggingCollector) -> FeedStatus {
    let is_it = |feed: &FeedStatus| {
        feed.pid == collector.child().pid()
            && feed.health == Health::Healthy
            && feed.drops.is_some()
    };
    let status = daemon.status_when("its feed", |status| status.feeds.iter().any(is_it));
    status.unwrap().feeds.into_iter().find(is_it).unwrap()
}

/// The flood loses events without Aegis, and none once a daemon has found the
/// collector. Returns the daemon, and the feed as it was found.
pub fn assert_found_and_protected(
    collector: &dyn LoggingCollector,
    opens: u32,
    config: &str,
) -> (Daemon, FeedStatus) {
    assert_lost(flood_of(collector, opens));
    let daemon = Daemon::with_config(config).unwrap();
    let feed = feed_of(&daemon, collector);
    let status = assert_lossless(&daemon, flood_of(collector, opens));
    let after = status.feeds.iter().find(|one| one.pin == feed.pin).unwrap();
    println!(
        "    hold mark {:.2}, red mark {:.2}",
        after.hold_mark, after.red_mark
    );
    assert_eq!((after.drops, after.stalls), (feed.drops, 0));
    (daemon, feed)
}
