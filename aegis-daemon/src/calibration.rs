//! What `aegis calibrate` has found, its file, and the waiting times that follow from it.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::Path;
use std::time::Duration;

use aegis_feed::text::printable;
use anyhow::{Context, Result, anyhow, ensure};
use serde::{Deserialize, Serialize};

use crate::config::WAITS;
use crate::storage;

/// Where it is kept.
pub const PATH: &str = "/var/lib/aegis/calibration.json";
const VERSION: u32 = 1;
const MAX_BYTES: u64 = 16 * 1024;

/// The outcome of a search.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Calibration {
    version: u32,
    /// The feeds that there were.
    collectors: Vec<String>,
    turn_ns: u64,
    least_wait_ns: u64,
}

impl Calibration {
    /// `least_wait` is the least that loses nothing, for a peak load in one queue with this turn.
    pub fn new(collectors: Vec<String>, turn: Duration, least_wait: Duration) -> Self {
        Self {
            version: VERSION,
            collectors,
            turn_ns: turn.as_nanos() as u64,
            least_wait_ns: least_wait.as_nanos() as u64,
        }
    }

    /// Reads the text of its file.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let corrupt = |error: serde_json::Error| {
            anyhow!(
                "it is corrupt ({}); run `aegis calibrate` again",
                printable(&error.to_string())
            )
        };
        let value: serde_json::Value = serde_json::from_slice(bytes).map_err(corrupt)?;
        let version = value["version"].as_u64().unwrap_or(0);
        ensure!(
            version <= VERSION.into(),
            "it has version {version}, and this release reads up to version {VERSION}; upgrade Aegis"
        );
        let calibration: Self = serde_json::from_value(value).map_err(corrupt)?;
        ensure!(
            calibration.turn_ns > 0 && calibration.least_wait_ns > 0,
            "it has a time of 0; run `aegis calibrate` again"
        );
        Ok(calibration)
    }

    /// The one that is kept, if there is one.
    pub fn read() -> Result<Option<Self>> {
        let mut bytes = Vec::new();
        match File::open(PATH).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            read => read
                .map_err(Into::into)
                .and_then(|_| Self::parse(&bytes).map(Some)),
        }
        .context(PATH)
    }

    /// Keeps it, in place of any other.
    pub fn write(&self) -> Result<()> {
        let text = serde_json::to_string_pretty(self)? + "\n";
        Ok(storage::write_atomically(Path::new(PATH), text.as_bytes())?)
    }

    /// The paper's formula, in nanoseconds: of N queues with the primary as the first, the i-th waits
    /// for the least wait to the power (i + 0.5) / N. The results are kept in range, and apart.
    pub fn waits(&self, queues: usize, turn: Duration) -> Vec<Duration> {
        let least_ns = self.least_wait_ns as f64 * turn.as_nanos() as f64 / self.turn_ns as f64;
        let wait = |index: usize| {
            let power = (index as f64 + 2.5) / (queues + 1) as f64;
            let (floor, ceiling) = (
                *WAITS.start() * (1 << index),
                *WAITS.end() / (1 << (queues - 1 - index)),
            );
            Duration::from_micros((least_ns.powf(power) / 1000.0).ceil() as u64)
                .clamp(floor, ceiling)
        };
        (0..queues).map(wait).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const TURN: Duration = Duration::from_millis(1);

    fn with_least(wait: Duration) -> Calibration {
        Calibration::new(vec!["falco".into()], TURN, wait)
    }

    #[test]
    fn the_papers_threshold_gives_its_waiting_times_as_far_as_they_are_in_range() {
        let waits = with_least(Duration::from_micros(500)).waits(3, TURN);
        assert_eq!(waits, [50, 100, 2579].map(Duration::from_micros));
    }

    #[test]
    fn a_longer_turn_is_paid_for_with_longer_waits() {
        assert_eq!(
            with_least(TURN).waits(3, 2 * TURN),
            with_least(2 * TURN).waits(3, TURN)
        );
    }

    #[test]
    fn the_manuals_file_opens_and_a_newer_or_torn_one_is_refused_by_cause() {
        let page = include_str!("../../docs/learning.md");
        let text = page
            .split("```json")
            .nth(1)
            .unwrap()
            .split("```")
            .next()
            .unwrap();
        assert_eq!(
            Calibration::parse(text.as_bytes()).unwrap().turn_ns,
            1_000_000
        );
        let refusal = |text: &str| Calibration::parse(text.as_bytes()).unwrap_err().to_string();
        assert!(refusal(r#"{"version": 2}"#).contains("version 2"));
        assert!(refusal(&text[..30]).contains("corrupt"));
    }

    proptest! {
        #[test]
        fn waits_rise_within_their_range_and_the_slowest_loses_nothing(least_us in 50..=1_000_000u64, queues in 1..=4usize) {
            let least = Duration::from_micros(least_us);
            let waits = with_least(least).waits(queues, TURN);
            prop_assert!(waits.is_sorted_by(|one, next| one < next) && waits.iter().all(|wait| WAITS.contains(wait)));
            prop_assert!(waits[queues - 1] >= least);
        }
    }
}
