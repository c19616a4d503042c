//! The file's keys, each with its type and range. An error here says what was wanted; the caller adds where.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::{Component, Path};
use std::time::Duration;

use aegis_guard::MAX_CRITICAL_CGROUPS;
use aegis_sched::MAX_QUEUES;
use humantime_serde::Serde;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::{Config, Mode, OnStall, Policy, Scheduling, WAITS, default_waits};

const QUEUES: RangeInclusive<usize> = 1..=MAX_QUEUES;
const CAP_PERCENT: RangeInclusive<u32> = 1..=1000;
/// Each is looked up every second.
const MAX_PATTERNS: usize = 64;

/// All that a file can say. The ranges of times are in microseconds.
#[derive(Deserialize)]
pub struct Keys {
    mode: Option<Checked<Mode>>,
    scheduler: Option<Checked<Scheduling>>,
    detach_after: Option<Time<200_000, 3_600_000_000>>,
    metrics: Option<Checked<SocketAddr>>,
    policy: Option<Checked<Policy>>,
    delta: Option<Checked<bool>>,
    discover: Option<Checked<bool>>,
    pub queues: Option<Checked<usize>>,
    waits: Option<Checked<Vec<Duration>>>,
    slice: Option<Time<500, 50_000>>,
    turn: Option<Time<50, 20_000>>,
    primary_bound: Option<Time<100, 1_000_000>>,
    /// The kernel's watchdog ejects a scheduler at 30 s, and a crowd adds to this: `bpf/sched/watchdog.h`.
    max_wait: Option<Time<200_000, 10_000_000>>,
    stall_timeout: Option<Time<200_000, 60_000_000>>,
    on_stall: Option<Checked<OnStall>>,
    critical_cgroups: Option<Checked<Vec<String>>>,
    never_slow: Option<Checked<Patterns>>,
    never_slow_namespaces: Option<Checked<Namespaces>>,
    slow_at_most: Option<Checked<BTreeMap<String, u32>>>,
}

struct Patterns(Vec<String>);
struct Namespaces(Vec<String>);

/// Every key, in the order above.
pub fn names() -> &'static [&'static str] {
    serde_aux::serde_introspection::serde_introspect::<Keys>()
}

impl From<Keys> for Config {
    fn from(keys: Keys) -> Self {
        let usual = Self::default();
        let waits_by_count = keys.queues.map(|count| default_waits(count.0));
        Self {
            mode: keys.mode.map_or(usual.mode, |it| it.0),
            scheduler: keys.scheduler.map_or(usual.scheduler, |it| it.0),
            detach_after: keys.detach_after.map_or(usual.detach_after, |it| it.0),
            metrics: keys.metrics.map(|it| it.0),
            policy: keys.policy.map_or(usual.policy, |it| it.0),
            delta: keys.delta.map_or(usual.delta, |it| it.0),
            discover: keys.discover.map_or(usual.discover, |it| it.0),
            has_own_waits: keys.waits.is_some(),
            waits: keys
                .waits
                .map(|it| it.0)
                .or(waits_by_count)
                .unwrap_or(usual.waits),
            slice: keys.slice.map_or(usual.slice, |it| it.0),
            turn: keys.turn.map_or(usual.turn, |it| it.0),
            primary_bound: keys.primary_bound.map_or(usual.primary_bound, |it| it.0),
            max_wait: keys.max_wait.map_or(usual.max_wait, |it| it.0),
            stall_timeout: keys.stall_timeout.map_or(usual.stall_timeout, |it| it.0),
            on_stall: keys.on_stall.map_or(usual.on_stall, |it| it.0),
            critical_cgroups: keys
                .critical_cgroups
                .map_or(usual.critical_cgroups, |it| it.0),
            never_slow: keys.never_slow.map_or(usual.never_slow, |it| it.0.0),
            never_slow_namespaces: keys
                .never_slow_namespaces
                .map_or(usual.never_slow_namespaces, |it| it.0.0),
            slow_at_most: keys.slow_at_most.map_or(usual.slow_at_most, |it| it.0),
            ..usual
        }
    }
}

/// Reads a value as `T`. Anything else is refused with what to write, and not with serde's own words.
fn read<'de, D: Deserializer<'de>, T: Deserialize<'de>, U>(
    value: D,
    wanted: &str,
    check: impl FnOnce(T) -> Option<U>,
) -> Result<U, D::Error> {
    let checked = T::deserialize(value).ok().and_then(check);
    checked.ok_or_else(|| D::Error::custom(wanted))
}

fn time_in(range: &RangeInclusive<Duration>) -> String {
    let [least, most] = [range.start(), range.end()].map(|&time| humantime::format_duration(time));
    format!("a time with its unit, in quotes, from \"{least}\" to \"{most}\"")
}

struct Time<const LEAST_US: u64, const MOST_US: u64>(Duration);

impl<'de, const LEAST_US: u64, const MOST_US: u64> Deserialize<'de> for Time<LEAST_US, MOST_US> {
    fn deserialize<D: Deserializer<'de>>(value: D) -> Result<Self, D::Error> {
        let range = Duration::from_micros(LEAST_US)..=Duration::from_micros(MOST_US);
        read(value, &time_in(&range), |time: Serde<Duration>| {
            range.contains(&time).then(|| Self(*time))
        })
    }
}

/// A value that has passed its type's check.
#[derive(Clone, Copy)]
pub struct Checked<T>(pub T);

/// Says how a type is written, what to write in place of a wrong value, and how one is checked.
macro_rules! checked {
    ($type:ty, $wanted:expr, $check:expr) => {
        impl<'de> Deserialize<'de> for Checked<$type> {
            fn deserialize<D: Deserializer<'de>>(value: D) -> Result<Self, D::Error> {
                read(value, &$wanted, $check).map(Self)
            }
        }
    };
}

checked!(bool, "true or false, with no quotes", Some);
checked!(Mode, r#""enforce", "observe" or "auto""#, Some);
checked!(Scheduling, r#""on-flood", "always" or "never""#, Some);
checked!(Policy, r#""rules" or "learned" or "paper""#, Some);
checked!(OnStall, r#""release" or "hold""#, Some);
checked!(SocketAddr, super::METRICS_ADDRESS, |text: String| text
    .parse()
    .ok());
checked!(
    usize,
    format!("a number from 1 to {MAX_QUEUES}, with no quotes"),
    |count: usize| QUEUES.contains(&count).then_some(count)
);
checked!(
    Vec<Duration>,
    format!(
        r#"a list of 1 to {MAX_QUEUES} times, each longer than the last, such as ["1ms", "4ms"], and each as {}"#,
        time_in(&WAITS)
    ),
    rising_waits
);
checked!(
    Vec<String>,
    format!(
        r#"a list of at most {MAX_CRITICAL_CGROUPS} cgroups below the root, such as ["system.slice/ssh.service"]"#
    ),
    cgroups
);
checked!(
    Patterns,
    format!(
        r#"a list of at most {MAX_PATTERNS} cgroups below the root, in which one `*` stands for any part of a name, such as ["system.slice/nginx.service", "system.slice/db-*.service"]"#
    ),
    |paths| patterns(paths).map(Patterns)
);
checked!(
    Namespaces,
    r#"a list of Kubernetes namespaces, in small letters, digits and `-`, such as ["payments"]"#,
    |names: Vec<String>| names
        .iter()
        .all(|name| is_namespace(name))
        .then_some(Namespaces(names))
);
checked!(
    BTreeMap<String, u32>,
    format!(
        r#"a table of at most {MAX_PATTERNS} cgroups below the root, each with a cap from "1%" to "1000%", such as {{ "system.slice/db.service" = "20%" }}"#
    ),
    caps
);

fn is_namespace(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    (1..64).contains(&name.len()) && name.bytes().all(is_allowed)
}

fn patterns(paths: Vec<String>) -> Option<Vec<String>> {
    let paths = below_root(paths)?;
    (paths.len() <= MAX_PATTERNS && !paths.iter().any(|path| path.contains("**"))).then_some(paths)
}

fn caps(table: BTreeMap<String, String>) -> Option<BTreeMap<String, u32>> {
    let percent = |text: &String| {
        let number = text.trim().strip_suffix('%')?.trim().parse().ok();
        number.filter(|percent| CAP_PERCENT.contains(percent))
    };
    let paths = patterns(table.keys().cloned().collect())?.into_iter();
    (paths
        .zip(table.values())
        .map(|(path, text)| Some((path, percent(text)?))))
    .collect()
}

fn rising_waits(waits: Vec<Serde<Duration>>) -> Option<Vec<Duration>> {
    let waits: Vec<Duration> = waits.into_iter().map(Serde::into_inner).collect();
    let is_valid = QUEUES.contains(&waits.len())
        && waits.iter().all(|wait| WAITS.contains(wait))
        && waits.is_sorted_by(|shorter, longer| shorter < longer);
    is_valid.then_some(waits)
}

fn cgroups(paths: Vec<String>) -> Option<Vec<String>> {
    below_root(paths).filter(|paths| paths.len() <= MAX_CRITICAL_CGROUPS)
}

fn below_root(paths: Vec<String>) -> Option<Vec<String>> {
    let paths: Vec<String> = paths
        .iter()
        .map(|path| path.strip_prefix(crate::cgroups::ROOT).unwrap_or(path))
        .map(|path| path.trim_matches('/').to_owned())
        .collect();
    let is_below_root = |path: &String| {
        let mut parts = Path::new(path).components();
        !path.is_empty() && parts.all(|part| matches!(part, Component::Normal(_)))
    };
    paths.iter().all(is_below_root).then_some(paths)
}
