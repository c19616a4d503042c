//! `aegis calibrate`: finds the least waiting time that loses nothing at peak load.

mod search;
mod trial;

use std::time::Duration;

use aegis_daemon::calibration::{self, Calibration};
use aegis_feed::status::Status;
use aegis_feed::{Client, SOCKET_PATH};
use anyhow::{Result, ensure};

use crate::output;
use search::Length;

const SHORT_TRIAL: Duration = Duration::from_secs(4);
const LONG_TRIAL: Duration = Duration::from_secs(10);
/// Time in which to think better of it.
const NOTICE: Duration = Duration::from_secs(3);
/// A collector that has recorded fewer events in the whole search does not see the load.
const LEAST_EVENTS: u64 = 1000;

fn say(line: String) -> Result<()> {
    output::print(false, &(), line + "\n")
}

fn events(status: &Status) -> Option<u64> {
    status.feeds.iter().map(|feed| feed.events).sum()
}

fn search(daemon: &Client, before: &Status) -> Result<Duration> {
    let least = search::least_wait(|wait, length| {
        let time = if length == Length::Short {
            SHORT_TRIAL
        } else {
            LONG_TRIAL
        };
        let passes = trial::passes(daemon, wait, time)?;
        let outcome = if passes {
            "the collector keeps up"
        } else {
            "a ring would overflow"
        };
        say(format!("{wait:>12?} for {time:>3?}: {outcome}")).map(|()| passes)
    })?;
    let counts = events(before).zip(events(&trial::look(daemon)?));
    ensure!(
        counts.is_none_or(|(before, after)| after >= before + LEAST_EVENTS),
        "no collector records the opening of files, which is the load; the waiting times are unchanged"
    );
    Ok(least)
}

pub fn run() -> Result<bool> {
    let daemon = Client::connect(SOCKET_PATH)?;
    // This has the scheduler attached. No thread waits in the queue yet.
    daemon.place(1, Duration::from_nanos(1))?;
    let before = trial::look(&daemon)?;
    say(
        "This will load every CPU, and flood the collector's log, for one to four minutes.\n\
         The guard stays on, so no event is lost. Ctrl-C stops it, and changes nothing."
            .into(),
    )?;
    std::thread::sleep(NOTICE);
    let least = search(&daemon, &before)?;

    let collectors = before.feeds.into_iter().map(|feed| feed.name).collect();
    let turn = Duration::from_nanos(before.turn_ns);
    let calibration = Calibration::new(collectors, turn, least);
    calibration.write()?;
    say(format!(
        "The least waiting time that loses nothing is {least:?}. It is kept in {}.",
        calibration::PATH
    ))?;
    let status = daemon.load_calibration()?;
    say(match status.waits_from.as_str() {
        "config" => {
            "It is not in use, since the config sets `waits`; remove that key to use it.".into()
        }
        _ => format!(
            "The queues now wait for {:?}.",
            calibration.waits(status.queues.len(), turn)
        ),
    })?;
    Ok(true)
}
