//! Reads and writes times.

use anyhow::{Result, anyhow};
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

/// `now`, a time ago, a date with or without a time, or either with an offset. In milliseconds.
pub fn parse(text: &str, now_ms: u64, zone: &TimeZone) -> Result<u64> {
    let text = text.trim();
    if text == "now" {
        return Ok(now_ms);
    }
    let ago = text
        .strip_suffix("ago")
        .unwrap_or(text)
        .trim_start_matches('-');
    if let Ok(ago) = humantime::parse_duration(ago.trim()) {
        return Ok(now_ms.saturating_sub(ago.as_millis().try_into().unwrap_or(u64::MAX)));
    }
    // With an offset that is wrong, the time must not pass for a local one.
    let has_offset = text
        .get(10..)
        .is_some_and(|time| time.contains(['+', '-', 'Z', 'z', '[']));
    let time: Result<Timestamp, jiff::Error> = match has_offset {
        true => text.parse(),
        false => text
            .parse()
            .and_then(|local: DateTime| zone.to_timestamp(local)),
    };
    let time = time.map_err(|_| {
        anyhow!("`{text}` is not a time; write one ago, such as `8h`, a local one, such as `2026-12-24 22:00`, or `2026-12-24T22:00:00Z`")
    })?;
    Ok(time.as_millisecond().max(0) as u64)
}

/// With its offset, so that it can be given back to `--since`.
pub fn show(ms: u64, zone: &TimeZone) -> String {
    let time =
        Timestamp::from_millisecond(ms.try_into().unwrap_or(i64::MAX)).unwrap_or(Timestamp::MAX);
    time.to_zoned(zone.clone())
        .strftime("%Y-%m-%d %H:%M:%S%:z")
        .to_string()
}

pub fn length(ms: u64) -> String {
    let seconds = ms / 1000;
    match ms {
        ..1000 => format!("{ms} ms"),
        1000..60_000 => format!("{:.1} s", ms as f64 / 1000.0),
        60_000..3_600_000 => format!("{} min {} s", seconds / 60, seconds % 60),
        _ => format!("{} h {} min", seconds / 3600, seconds / 60 % 60),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const HOUR_MS: u64 = 3_600_000;

    fn east() -> TimeZone {
        TimeZone::fixed(jiff::tz::offset(2))
    }

    #[test]
    fn a_time_is_ago_local_or_has_its_offset() {
        let hours = |text| {
            parse(text, 100 * HOUR_MS, &east())
                .ok()
                .map(|ms| ms / HOUR_MS)
        };
        for (text, hour) in [
            ("now", 100),
            ("8h", 92),
            ("-8h", 92),
            ("2 days ago", 52),
            ("99y", 0),
            ("1970-01-02", 22),
            ("1970-01-02 05:00", 27),
            ("1970-01-02T05:00:00Z", 29),
            ("1970-01-02 05:00-01:00", 30),
        ] {
            assert_eq!(hours(text), Some(hour), "{text}");
        }
        for text in ["", "8", "last night", "1970-13-01", "1970-01-02 05:00+99"] {
            assert_eq!(hours(text), None, "{text}");
        }
    }

    proptest! {
        #[test]
        fn a_time_that_is_shown_can_be_given_back(seconds in 0..10_000_000_000u64) {
            prop_assert_eq!(parse(&show(seconds * 1000, &east()), 0, &TimeZone::UTC).unwrap(), seconds * 1000);
        }

        #[test]
        fn any_text_is_a_time_or_is_refused_with_examples(text in "[0-9 :TZ+hyé-]{0,24}") {
            if let Err(error) = parse(&text, HOUR_MS, &east()) {
                prop_assert!(error.to_string().contains("such as `8h`"));
            }
        }
    }
}
