//! What a release has stored opens whole. Each folder in `released` was written by that release, as were
//! its `report.json` and `model.txt`. Nothing in them is ever changed.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::time::Duration;

use aegis_daemon::calibration::Calibration;
use aegis_daemon::config::{Config, Mode, OnStall, Policy};
use aegis_feed::Counter;
use aegis_learn::{Model, Recording};
use serde_json::Value;

fn stored(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/released/c53cff0")
        .join(name)
}

fn read(name: &str) -> Vec<u8> {
    fs::read(stored(name)).unwrap()
}

fn aegis(words: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_aegis"));
    command
        .current_dir(stored(""))
        .args(words.split(' '))
        .output()
        .unwrap()
}

#[test]
fn a_config_keeps_the_value_of_every_key() {
    let config = Config::load(Some(&stored("aegis.toml"))).unwrap();
    assert_eq!(
        (config.mode, config.policy, config.on_stall),
        (Mode::Auto, Policy::Rules, OnStall::Hold)
    );
    assert_eq!(
        (config.metrics, config.delta, config.discover),
        ("127.0.0.1:9464".parse().ok(), false, false)
    );
    assert_eq!(
        [
            config.stall_timeout,
            config.max_wait,
            config.turn,
            config.slice,
            config.primary_bound
        ],
        [3_000_000, 1_500_000, 750, 4000, 2000].map(Duration::from_micros)
    );
    assert_eq!(config.waits, [500, 8000].map(Duration::from_micros));
    assert_eq!(
        config.critical_cgroups,
        ["init.scope", "system.slice/db.service"]
    );

    let [perf, own] = &config.collectors[..] else {
        panic!("{:?}", config.collectors)
    };
    assert_eq!(
        [&perf.name, &perf.program, &perf.buffer],
        ["opensnoop", "/usr/sbin/opensnoop-libbpf", "events"]
    );
    assert_eq!(
        [&own.name, &own.program, &own.buffer],
        ["own", "own-agent", "ring"]
    );
    assert_eq!(
        (perf.largest_write_bytes, own.queue_bytes),
        (Some(1024), Some(1 << 20))
    );
    let drops = own.drops.as_ref().unwrap();
    let counter = Counter {
        index: Some(1),
        field: Some("dropped".into()),
        ..Counter::default()
    };
    assert_eq!((drops.map(), drops.counter()), ("stats", counter));
}

#[test]
fn a_model_keeps_every_weight_and_picks_the_same_queues() {
    assert_eq!(
        Model::read(&stored("sysdig.model")).unwrap().to_bytes(),
        read("sysdig.model")
    );
    assert_eq!(aegis("model show sysdig.model").stdout, read("model.txt"));
}

#[test]
fn a_recording_keeps_every_transition() {
    let Recording {
        setting,
        transitions,
    } = Recording::read(&stored("sysdig.recording")).unwrap();
    assert_eq!(
        (&*setting.collector, &setting.waits_ns[..]),
        ("sysdig", &[1_000_000, 4_000_000, 16_000_000][..])
    );
    let last = transitions[732];
    assert_eq!(last.before, [46, 8, 0, 16, 0, 0, 0, 64, 11, 80, 4]);
    assert_eq!(last.after, [46, 8, 0, 16, 8, 100, 96, 64, 8, 80, 21]);
    assert_eq!(
        (last.action, last.outcome),
        (3, aegis_learn::Outcome::Turn { was_held: false })
    );
    let body = transitions
        .iter()
        .flat_map(|transition| transition.to_bytes());
    assert_eq!(
        Vec::from_iter(Recording::head(&setting).into_iter().chain(body)),
        read("sysdig.recording")
    );
}

#[test]
fn a_calibration_gives_the_same_waiting_times() {
    let calibration = Calibration::parse(&read("calibration.json")).unwrap();
    let (turn, least_wait) = (Duration::from_millis(1), Duration::from_micros(5210));
    assert_eq!(
        calibration,
        Calibration::new(vec!["aegis-rig".into()], turn, least_wait)
    );
    assert_eq!(
        calibration.waits(3, turn),
        [50, 754, 36_012].map(Duration::from_micros)
    );
}

/// A later release may add fields.
fn has_all_of(new: &Value, old: &Value) -> bool {
    match (new, old) {
        (Value::Object(new), Value::Object(old)) => old
            .iter()
            .all(|(key, old)| new.get(key).is_some_and(|new| has_all_of(new, old))),
        (Value::Array(new), Value::Array(old)) => {
            new.len() == old.len() && new.iter().zip(old).all(|(new, old)| has_all_of(new, old))
        }
        _ => new == old,
    }
}

/// It has a flood, a stall, a time switched off, and the entries that a killed daemon left going on.
#[test]
fn a_record_gives_the_same_report() {
    let output = aegis(
        "report --json --record record --since 2026-12-30T02:02:37Z --until 2026-12-30T02:03:54Z",
    );
    assert_eq!(output.status.code(), Some(4), "{output:?}");
    let [new, old] = [output.stdout, read("report.json")]
        .map(|text| serde_json::from_slice::<Value>(&text).unwrap());
    assert!(has_all_of(&new, &old), "{new:#}");
}

#[test]
fn many_records_get_the_worst_verdict_and_only_the_hosts_that_spoil_it_are_listed() {
    let (quiet, copy) = (tempfile::tempdir().unwrap(), "../c53cff0/record");
    let report = |period: &str, folders: &str| {
        let output = aegis(&format!("report {period} --record {folders}"));
        (
            output.status.code().unwrap(),
            String::from_utf8(output.stdout).unwrap(),
        )
    };
    let (calm, all) = (
        "--since 2026-12-30T02:02:45Z --until 2026-12-30T02:03:30Z",
        "--since 2026-12-30T02:02:37Z --until 2026-12-30T02:03:54Z",
    );
    let (code, text) = report(calm, &format!("record {copy}"));
    assert_eq!((code, text.lines().count()), (0, 2), "{text}");

    let folders = format!("record {}", quiet.path().display());
    let (code, text) = report(calm, &folders);
    assert_eq!(
        (code, text.lines().nth(3)),
        (3, quiet.path().to_str()),
        "{text}"
    );
    assert!(text.contains("2 hosts: 1 whole, 1 unproven") && !text.contains("\nrecord"));

    let (code, json) = report(&format!("--json {all}"), &folders);
    let json: Value = serde_json::from_str(&json).unwrap();
    assert_eq!(
        (code, &json["verdict"], &json["hosts"][0]["host"]),
        (4, &"incomplete".into(), &"record".into())
    );
    assert_eq!(report(all, "record no-such-folder").0, 1);
}
