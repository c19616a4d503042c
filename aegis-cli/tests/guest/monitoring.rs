//! What a real Prometheus, browser and terminal make of Aegis.

use std::fs;
use std::process::Command;

use aegis_feed::status::Health;
use aegis_feed::text::printable;
use aegis_rig::{Child, Collector, Daemon, wait_for};

use crate::common::*;

/// Waits for the first series of a query to pass a check.
fn query_when(query: &str, check: impl Fn(f64) -> bool) {
    let value = || -> Option<f64> {
        let answer: serde_json::Value =
            serde_json::from_str(&http_get(9090, &format!("/api/v1/query?query={query}")).1)
                .ok()?;
        answer["data"]["result"][0]["value"][1]
            .as_str()?
            .parse()
            .ok()
    };
    wait_for(query, || Ok(value().filter(|&value| check(value)))).unwrap();
}

#[test]
fn prometheus_scrapes_it_and_promtool_accepts_the_metrics_the_alerts_and_the_dashboard() {
    let config = "{global: {scrape_interval: 3s}, rule_files: [alerts.yaml],
        scrape_configs: [{job_name: aegis, static_configs: [{targets: ['127.0.0.1:9464']}]}]}";
    for (name, text) in [
        (
            "alerts.yaml",
            include_str!("../../../packaging/prometheus/alerts.yaml"),
        ),
        (
            "alerts.test.yaml",
            include_str!("../../../packaging/prometheus/alerts.test.yaml"),
        ),
        ("prometheus.yaml", config),
    ] {
        fs::write(name, text).unwrap();
    }
    shell("promtool check rules alerts.yaml && promtool test rules alerts.test.yaml");
    let flags = [
        "--config.file=prometheus.yaml",
        "--storage.tsdb.path=/tmp/tsdb",
        "--web.listen-address=127.0.0.1:9090",
    ];
    let _prometheus = Child::spawn(Command::new("prometheus").args(flags)).unwrap();
    query_when("up", |up| up == 0.0);

    let daemon = Daemon::with_flags(&["--metrics=127.0.0.1:9464"]).unwrap();
    let limited = Cgroup::with_own_cpu_share("limited");
    limited.set("cpu.max", "10000 100000");
    let _throttled = limited.compute(1).unwrap();
    let collector = Collector::sinsp().unwrap();
    daemon.feed_when(&collector, Health::Healthy).unwrap();
    let (before, flood) = (collector.counts().unwrap(), start_odd_flood());
    query_when("aegis_brake_on", |is_on| is_on == 1.0);
    query_when("aegis_collector_events_total", |events| {
        events > before.events as f64
    });
    query_when("max(aegis_cgroup_held_seconds_total)", |seconds| {
        seconds > 1.0
    });
    query_when(
        "aegis_cgroup_throttled_seconds_total%7Bcgroup=%22/limited%22%7D",
        |seconds| seconds > 1.0,
    );
    drop(flood.0);
    assert_eq!(
        shell("curl -sf 127.0.0.1:9464/metrics >page; promtool check metrics <page"),
        ""
    );

    let dashboard: serde_json::Value =
        serde_json::from_str(include_str!("../../../packaging/grafana/aegis.json")).unwrap();
    for panel in dashboard["panels"].as_array().unwrap() {
        let query = panel["targets"][0]["expr"]
            .as_str()
            .unwrap()
            .replace("$instance", ".*");
        let query = query
            .replace("$__rate_interval", "5m")
            .replace("$__range", "5m");
        query_when(
            &query
                .bytes()
                .map(|byte| format!("%{byte:02x}"))
                .collect::<String>(),
            f64::is_finite,
        );
    }
    daemon.stop().unwrap();
}

#[test]
fn nothing_listens_without_the_flag_and_an_address_in_use_is_refused_before_attaching() {
    let daemon = Daemon::start().unwrap();
    assert_eq!(shell("ss -Hltn"), "");
    daemon.stop().unwrap();
    let _taken = std::net::TcpListener::bind("127.0.0.1:9465").unwrap();
    assert!(
        complaint(&["run", "--metrics=127.0.0.1:9465"])
            .starts_with("aegis: cannot serve metrics on 127.0.0.1:9465")
    );
}

#[test]
fn top_at_80x24_and_the_page_in_chromium_show_the_flood_with_its_name_as_text() {
    let collector = Collector::sinsp().unwrap();
    let daemon = Daemon::beside(&collector).unwrap();
    shell("tmux -u new-session -d -x 80 -y 24 'aegis top; echo left with $?; sleep 600'");
    let flood = start_odd_flood();
    let screen_with = |parts: &[&str]| {
        let shows = |screen: &String| parts.iter().all(|part| screen.contains(part));
        wait_for("the screen", || {
            Ok(Some(shell("tmux capture-pane -p")).filter(shows))
        })
        .unwrap()
    };
    let name = printable(ODD_NAME);
    println!(
        "\n{}",
        screen_with(&[
            "sinsp-example",
            "protected",
            "QUEUES",
            &name[..16],
            &format!("/{name}"),
            "THROTTLED S"
        ])
    );
    shell("tmux send-keys q");
    assert!(!screen_with(&["left with 0"]).contains("QUEUES"));
    shell("tmux new-window 'aegis top'");
    screen_with(&["QUEUES"]);
    shell("tmux kill-server");
    let is_running = || command_of(["pgrep", "-fx", "aegis top"]).output();
    wait_for("top to go with its terminal", || {
        Ok(is_running()?.stdout.is_empty().then_some(()))
    })
    .unwrap();
    drop(flood);
    daemon.stop().unwrap();
    drop(collector);

    let page = shell(
        "aegis report --since 5m --html >report.html || [ $? -ge 3 ]
         chromium --headless --no-sandbox --disable-gpu --no-first-run --disable-background-networking \
             --user-data-dir=/tmp/chromium --dump-dom file:///tmp/report.html 2>/dev/null",
    );
    for part in [
        r#"class="lane whole""#,
        r#"<span class="flood""#,
        r#""'&lt;b&gt;x\u{1b}[2J&amp;\ (pid"#,
    ] {
        assert!(
            page.contains(part) && !page.contains("<b>"),
            "{part}: {page}"
        );
    }
}
