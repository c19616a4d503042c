//! Each key's type and range. An error here says what was wanted; the caller adds where.

use std::ops::RangeInclusive;
use std::path::{Component, Path};
use std::time::Duration;

use serde::de::DeserializeOwned;
use toml::Value;

use super::{Config, Policy, WAITS, default_waits, metrics_address};

/// As in `bpf/pick.h` and `bpf/roles.h`.
const QUEUES: RangeInclusive<usize> = 1..=4;
const MAX_CRITICAL_CGROUPS: usize = 64;
const TRUE_OR_FALSE: &str = "true or false, with no quotes";

const fn us(micros: u64) -> Duration {
    Duration::from_micros(micros)
}

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

type Setter = fn(&mut Config, &Value) -> Result<(), String>;

/// Every key, in the order in which they are applied.
pub const KEYS: &[(&str, Setter)] = &[
    ("mode", |config, value| {
        typed(value, r#""enforce", "observe" or "auto""#).map(|mode| config.mode = mode)
    }),
    ("metrics", |config, value| {
        config.metrics = Some(metrics_address(value.as_str().unwrap_or_default())?);
        Ok(())
    }),
    ("policy", |config, value| {
        let names: Vec<_> = Policy::ALL.iter().map(|policy| policy.name()).collect();
        let wanted = format!("\"{}\"", names.join("\" or \""));
        typed(value, &wanted).map(|policy| config.policy = policy)
    }),
    ("delta", |config, value| {
        typed(value, TRUE_OR_FALSE).map(|on| config.delta = on)
    }),
    ("discover", |config, value| {
        typed(value, TRUE_OR_FALSE).map(|on| config.discover = on)
    }),
    ("queues", |config, value| {
        let wanted = "a number from 1 to 4, with no quotes";
        let count = Some(typed(value, wanted)?).filter(|count| QUEUES.contains(count));
        config.waits = default_waits(count.ok_or(wanted)?);
        Ok(())
    }),
    ("waits", |config, value| {
        config.has_own_waits = true;
        waits(value).map(|waits| config.waits = waits)
    }),
    ("slice", |config, value| {
        duration(value, us(500)..=ms(50)).map(|time| config.slice = time)
    }),
    ("turn", |config, value| {
        duration(value, us(50)..=ms(20)).map(|time| config.turn = time)
    }),
    ("primary_bound", |config, value| {
        duration(value, us(100)..=ms(1000)).map(|time| config.primary_bound = time)
    }),
    // The kernel's watchdog ejects a scheduler at 30 s.
    ("max_wait", |config, value| {
        duration(value, ms(200)..=ms(10_000)).map(|time| config.max_wait = time)
    }),
    ("stall_timeout", |config, value| {
        duration(value, ms(200)..=ms(60_000)).map(|time| config.stall_timeout = time)
    }),
    ("on_stall", |config, value| {
        typed(value, r#""release" or "hold""#).map(|choice| config.on_stall = choice)
    }),
    ("critical_cgroups", |config, value| {
        cgroups(value).map(|paths| config.critical_cgroups = paths)
    }),
];

fn typed<T: DeserializeOwned>(value: &Value, wanted: &str) -> Result<T, String> {
    value.clone().try_into().map_err(|_| wanted.into())
}

fn duration(value: &Value, range: RangeInclusive<Duration>) -> Result<Duration, String> {
    let [least, most] = [range.start(), range.end()].map(|&time| humantime::format_duration(time));
    let wanted = format!("a time with its unit, in quotes, from \"{least}\" to \"{most}\"");
    let time = value.as_str().map(humantime::parse_duration);
    let time = time.and_then(Result::ok);
    time.filter(|time| range.contains(time)).ok_or(wanted)
}

fn waits(value: &Value) -> Result<Vec<Duration>, String> {
    let wanted = r#"a list of 1 to 4 times, each longer than the last, such as ["1ms", "4ms"]"#;
    let items = value.as_array();
    let waits = items
        .filter(|items| QUEUES.contains(&items.len()))
        .ok_or(wanted)?
        .iter()
        .map(|item| duration(item, WAITS).map_err(|each| format!("each as {each}")))
        .collect::<Result<Vec<_>, _>>()?;
    if !waits.is_sorted_by(|shorter, longer| shorter < longer) {
        return Err(wanted.into());
    }
    Ok(waits)
}

fn cgroups(value: &Value) -> Result<Vec<String>, String> {
    let wanted = format!(
        "a list of at most {MAX_CRITICAL_CGROUPS} cgroups below the root, such as \
         [\"system.slice/ssh.service\"]"
    );
    let paths: Vec<String> = typed::<Vec<String>>(value, &wanted)?
        .iter()
        .map(|path| path.strip_prefix(crate::cgroups::ROOT).unwrap_or(path))
        .map(|path| path.trim_matches('/').to_owned())
        .collect();
    let is_below_root = |path: &String| {
        let mut parts = Path::new(path).components();
        !path.is_empty() && parts.all(|part| matches!(part, Component::Normal(_)))
    };
    if paths.len() > MAX_CRITICAL_CGROUPS || !paths.iter().all(is_below_root) {
        return Err(wanted);
    }
    Ok(paths)
}
