//! `aegis report`, against the collector's own counter.

use std::thread::sleep;
use std::time::Duration;

use aegis_daemon::record::now_ms;
use aegis_feed::status::Health;
use aegis_feed::text::printable;
use aegis_rig::{Collector, Daemon, Flood};
use nix::sys::signal::Signal;

use crate::common::*;

#[test]
fn its_drops_are_the_collectors_own_through_a_stall_a_kill_and_an_unprotected_flood() {
    // With no rules, an emulated consumer that goes first can keep up, and then there is no flood to report.
    let collector = Collector::sinsp_shaped(1 << 20, 30).unwrap();
    let mut daemon = Daemon::beside(&collector).unwrap();
    let (began_ms, before) = (now_ms(), collector.counts().unwrap());
    let report = |since_ms| report_since(since_ms, "sinsp-example");
    println!();
    assert_lossless(&daemon, quick_flood(&collector));
    let (code, whole) = report(began_ms);
    assert_eq!((code, &whole["verdict"]), (0, &"whole".into()), "{whole:#}");
    assert!(
        whole["floods"][0]["held_s"].as_f64() > Some(0.0),
        "{whole:#}"
    );

    collector.child.signal(Signal::SIGSTOP).unwrap();
    Flood::of_processes(32, 500)
        .start()
        .unwrap()
        .finish()
        .unwrap();
    collector.child.signal(Signal::SIGCONT).unwrap();
    collector.drain().unwrap();
    daemon.feed_when(&collector, Health::Healthy).unwrap();
    let stalled = collector.counts().unwrap();
    // Two gaps that touch would be one.
    sleep(Duration::from_secs(1));
    report(began_ms);

    daemon.child.signal(Signal::SIGKILL).unwrap();
    daemon.child.wait().unwrap();
    let killed_ms = now_ms();
    // As when its lease has run out.
    std::fs::remove_dir_all(aegis_feed::GUARD_PIN_DIR).unwrap();
    wait_until_no_hook_is_attached();
    assert_control_loses(&collector, many_threads);
    let restarted_ms = now_ms();
    let daemon = Daemon::beside(&collector).unwrap();

    let (code, json) = report(began_ms);
    let (ours, after) = (&json["collectors"][0], collector.counts().unwrap());
    assert_eq!(
        (code, &ours["drops"]),
        (4, &after.since(before).drops.into()),
        "{json:#}"
    );
    let gap = |cause: &str| {
        ours["gaps"]
            .as_array()
            .unwrap()
            .iter()
            .find(|gap| gap["causes"].as_array().unwrap().contains(&cause.into()))
            .unwrap()
    };
    let (stall, kill) = (gap("stalled"), gap("not_running"));
    assert!(stalled.drops > before.drops);
    assert_eq!(
        (&stall["drops"], &kill["drops"]),
        (
            &stalled.since(before).drops.into(),
            &after.since(stalled).drops.into()
        ),
        "{json:#}"
    );
    assert!(
        kill["from_ms"].as_u64() <= Some(killed_ms) && kill["to_ms"].as_u64() >= Some(restarted_ms)
    );

    let calm_ms = now_ms();
    daemon.stop().unwrap();
    let (code, json) = report(calm_ms);
    assert_eq!(
        (code, &json["collectors"][0]["drops"]),
        (3, &serde_json::Value::Null),
        "{json:#}"
    );
}

#[test]
fn switching_off_for_less_than_a_tick_is_a_gap_and_a_period_that_has_not_ended_is_refused() {
    let collector = Collector::standin(&[]).unwrap();
    let daemon = Daemon::beside(&collector).unwrap();
    let name = daemon.status().unwrap().feeds.remove(0).name;
    let (began_ms, client) = (
        now_ms(),
        aegis_feed::Client::connect(aegis_feed::SOCKET_PATH).unwrap(),
    );
    client
        .switch(false)
        .and_then(|()| client.switch(true))
        .unwrap();
    let (code, json) = report_since(began_ms, &name);
    assert_eq!(
        (code, &json["collectors"][0]["drops"]),
        (3, &0.into()),
        "{json:#}"
    );
    assert!(complaint(&["report", "--until=2999-01-01"]).contains("in the future"));
}

#[test]
fn a_step_of_the_clock_is_shown_as_that() {
    let collector = Collector::standin(&[]).unwrap();
    let daemon = Daemon::beside(&collector).unwrap();
    let (name, began_ms) = (daemon.status().unwrap().feeds.remove(0).name, now_ms());
    // The report is asked for before the daemon has seen the step.
    daemon.child.signal(Signal::SIGSTOP).unwrap();
    shell("date -s '1 hour'");
    let (code, json) = std::thread::scope(|scope| {
        let report = scope.spawn(|| report_since(began_ms, &name));
        sleep(Duration::from_millis(1500));
        daemon.child.signal(Signal::SIGCONT).unwrap();
        report.join().unwrap()
    });
    daemon.stop().unwrap();
    shell("date -s '1 hour ago' && rm -r /var/lib/aegis/record");
    let gaps = &json["collectors"][0]["gaps"];
    assert_eq!(
        (code, &gaps[0]["causes"], &gaps[1]),
        (3, &["clock_set"].into(), &serde_json::Value::Null),
        "{json:#}"
    );
}

#[test]
fn a_process_named_with_quotes_markup_and_escape_codes_stays_text_in_every_output() {
    let collector = Collector::standin(&[]).unwrap();
    let daemon = Daemon::with_flags(&["--metrics=127.0.0.1:9464", "--log-format=json"]).unwrap();
    daemon.feed_when(&collector, Health::Healthy).unwrap();
    let flood = start_odd_flood();
    let is_named = |flood: &aegis_feed::status::FloodStatus| {
        flood.producer.name == ODD_NAME && flood.duration_s > 2.0
    };
    daemon
        .status_when("the flood", |status| {
            status.flood.as_ref().is_some_and(is_named)
        })
        .unwrap();
    drop(flood.0);

    let printed =
        |words: &[&str]| String::from_utf8(aegis(words).output().unwrap().stdout).unwrap();
    let (plain, quoted) = (printable(ODD_NAME), |text: &str| {
        serde_json::to_string(text).unwrap()
    });
    for (output, name) in [
        (printed(&["status"]), plain.clone()),
        (printed(&["report"]), plain.clone()),
        (printed(&["report", "--json"]), quoted(ODD_NAME)),
        (
            printed(&["report", "--html"]),
            r"&quot;'&lt;b&gt;x\u{1b}[2J&amp;\".into(),
        ),
        (
            http_get(9464, "/metrics").1,
            format!(
                "held_seconds_total{{cgroup={}}}",
                quoted(&format!("/{plain}"))
            ),
        ),
    ] {
        assert!(
            output.contains(&name) && !output.contains('\x1b'),
            "{name}: {output}"
        );
    }
    let log = daemon.stop().unwrap();
    let entries: Vec<serde_json::Value> = log
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert!(entries.iter().all(|entry| entry["level"].is_string()) && !log.contains('\x1b'));
}
