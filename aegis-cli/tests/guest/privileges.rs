//! Who may command the daemon: `docs/threat-model.md`.

use std::fs;
use std::process::Command;

use aegis_daemon::{models, switch};
use aegis_feed::{Client, SOCKET_PATH};
use aegis_rig::models::{STORED_MODEL, constant};
use aegis_rig::{Collector, Daemon};

use crate::common::*;

const AS_BARE_ROOT: &str = "setpriv --bounding-set -all --inh-caps -all";

fn as_bare_root(script: &str) -> Command {
    command_of(AS_BARE_ROOT.split(' ').chain(["sh", "-ec", script]))
}

#[test]
fn root_with_no_capabilities_may_ask_and_register_on_the_socket_and_no_more() {
    // The test runs itself again, as the client.
    if std::env::var_os("AS_CLIENT").is_none() {
        let daemon = Daemon::start().unwrap();
        let name = std::thread::current().name().unwrap().to_owned();
        let mut client = as_bare_root(&format!("AS_CLIENT=1 guest --exact {name}"));
        assert!(output_of(&mut client).contains("1 passed"));
        daemon.stop().unwrap();
        return;
    }
    let client = Client::connect(SOCKET_PATH).unwrap();
    for refusal in [
        client.switch(false),
        client.reload(),
        client.load_model("sysdig").map(drop),
        client.load_calibration().map(drop),
    ] {
        assert!(refusal.unwrap_err().to_string().contains("CAP_SYS_ADMIN"));
    }
    let registered = client.register(&crate::feeds::published(1)).unwrap();
    assert!(registered.feed.is_some() && client.status().unwrap().brake.on);
}

#[test]
fn root_with_no_capabilities_switches_nothing_off_by_a_command_or_by_the_file() {
    let collector = Collector::standin(&[]).unwrap();
    let mut daemon = Daemon::beside(&collector).unwrap();
    fs::write("/tmp/own.model", constant(1).to_bytes()).unwrap();
    for words in ["off", "on", "reload", "model load /tmp/own.model"] {
        let refused = as_bare_root(&format!("aegis {words}")).output().unwrap();
        let sentence = String::from_utf8_lossy(&refused.stderr);
        assert!(
            refused.status.code() == Some(1) && sentence.contains("CAP_SYS_ADMIN"),
            "{refused:?}"
        );
    }
    assert!(!fs::exists(switch::PATH).unwrap() && !fs::exists(STORED_MODEL).unwrap());

    output_of(&mut as_bare_root(&format!("touch {}", switch::PATH)));
    daemon.child.wait_for_output("is ignored").unwrap();
    output_of(&mut as_bare_root("aegis status"));
    daemon.stop().unwrap();
    let daemon = Daemon::beside(&collector).unwrap();
    assert!(daemon.status().unwrap().protected);
    fs::remove_file(switch::PATH).unwrap();
}

#[test]
fn a_model_that_was_stored_without_capabilities_is_not_used() {
    let collector = Collector::standin(&[]).unwrap();
    let [own, other] = [1, 2].map(|action| {
        let (mut model, path) = (constant(action), format!("/tmp/{action}.model"));
        model.setting.collector = "aegis-rig".into();
        fs::write(&path, model.to_bytes()).unwrap();
        path
    });
    let model_in_use = || {
        let daemon = Daemon::with_policy("learned", &collector).unwrap();
        let name = daemon.status().unwrap().feeds.remove(0).model.unwrap();
        (name, daemon.stop().unwrap().contains("CAP_SYS_ADMIN"))
    };
    output_of(&mut aegis(&["model", "load", &own]));
    assert_eq!(model_in_use(), ("aegis-rig".into(), false));
    let kept = models::path_for("aegis-rig");
    output_of(&mut as_bare_root(&format!(
        "cat {other} >{}",
        kept.display()
    )));
    assert_eq!(model_in_use(), ("sysdig".into(), true));
    fs::remove_dir_all(models::FOLDER).unwrap();
}

#[test]
fn a_switch_and_a_model_from_before_the_marks_still_count() {
    shell("mount -t tmpfs tmpfs /var/lib/aegis && mkdir /var/lib/aegis/models");
    let mut model = constant(1);
    model.setting.collector = "aegis-rig".into();
    fs::write(models::path_for("aegis-rig"), model.to_bytes()).unwrap();
    fs::write(switch::PATH, "an earlier release was switched off").unwrap();

    let collector = Collector::standin(&[]).unwrap();
    let start = || {
        let mut daemon = aegis_rig::Child::spawn(&mut aegis(&["run", "--policy=learned"])).unwrap();
        daemon.wait_for_output("not yet protecting").unwrap();
        let has_feed = |status: &aegis_feed::status::Status| !status.feeds.is_empty();
        let status = aegis_rig::status_when("the feed", has_feed).unwrap();
        stop_the_daemon();
        (daemon, status)
    };
    let statuses = [(); 2].map(|()| {
        let (mut daemon, status) = start();
        daemon.finish().unwrap();
        status
    });
    drop(collector);
    shell("umount /var/lib/aegis");
    for status in statuses {
        assert!(status.off && status.feeds[0].model.as_deref() == Some("aegis-rig"));
    }
}
