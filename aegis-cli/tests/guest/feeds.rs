//! The socket, and the feeds that come through it.

use std::os::fd::{AsFd, OwnedFd};
use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;

use aegis_feed::status::{Health, Level};
use aegis_feed::{Client, Descriptors, Offer, Registration, SOCKET_PATH, Source, transport};
use aegis_rig::{Child, Collector, Daemon, Flood, Trial};

use crate::common::*;

const MIB: u64 = 1 << 20;

fn offer(source: Source, descriptors: Descriptors) -> Offer {
    Offer {
        registration: Registration::new("example", source),
        descriptors,
    }
}

pub fn published(rings: usize) -> Offer {
    let source = Source::Published {
        capacities_bytes: vec![8 * MIB; rings],
        ring_of_cpu: None,
    };
    offer(source, Descriptors::default())
}

fn connect() -> Client {
    Client::connect(SOCKET_PATH).unwrap()
}

fn assert_protected_once_registered(flags: &[&str]) {
    let daemon = Daemon::with_flags(&["--no-discover"]).unwrap();
    let collector = Collector::standin(flags).unwrap();
    daemon.feed_when(&collector, Health::Healthy).unwrap();
    daemon.wait_for_safe_points().unwrap();
    println!();
    assert_lossless(&daemon, quick_flood(&collector));
    daemon.stop().unwrap();
    assert_control_loses(&collector, quick_flood);
}

#[test]
fn a_live_feed_over_the_socket_loses_nothing() {
    assert_protected_once_registered(&["--register=live"]);
}

#[test]
fn a_published_feed_loses_nothing() {
    assert_protected_once_registered(&["--register=published"]);
}

#[test]
fn a_publisher_is_raised_before_any_flood_unless_it_has_a_real_time_thread() {
    let daemon = Daemon::with_flags(&["--no-discover"]).unwrap();
    let collector = Collector::standin(&["--register=published"]).unwrap();
    let nice = || {
        daemon.status().unwrap();
        shell(&format!("cut -d' ' -f19 /proc/{}/stat", collector.pid))
    };
    assert_eq!(nice(), "-20\n");
    let last_thread = format!("$(ls /proc/{}/task | sort -n | tail -1)", collector.pid);
    shell(&format!("chrt -R -f -p 1 {last_thread}"));
    assert_eq!(nice(), "0\n");
}

#[test]
fn the_fullest_of_two_feeds_decides() {
    let fast = Collector::standin(&["--event-us=0", "--event-bytes=56"]).unwrap();
    let slow = Collector::standin(&[]).unwrap();
    assert_control_loses(&slow, quick_flood);
    let daemon = Daemon::beside(&slow).unwrap();
    daemon.feed_when(&fast, Health::Healthy).unwrap();
    let other = Trial::begin(&fast).unwrap();
    assert_lossless(&daemon, quick_flood(&slow));
    assert_lossless(&daemon, other.end().unwrap());
}

#[test]
fn bpftool_reads_a_pinned_feed_by_field() {
    let collector = Collector::standin(&[]).unwrap();
    let daemon = Daemon::beside(&collector).unwrap();
    let pin = &daemon.status().unwrap().feeds[0].pin;
    let dump = Command::new("bpftool")
        .args(["map", "dump", "pinned", pin])
        .output()
        .unwrap();
    let feed = &json_of(&dump)[0]["value"];
    let header = &feed["header"];
    assert_eq!(header["magic"], aegis_feed::format::MAGIC);
    assert_eq!(
        (&header["name"], &header["ring_count"]),
        (&"aegis-rig".into(), &4.into())
    );
    assert_eq!(header["consumer_pid"], collector.child.pid());
    assert_eq!(
        (
            &feed["rings"][3]["capacity_bytes"],
            &feed["rings"][3]["drops"]
        ),
        (&MIB.into(), &0.into())
    );
}

#[test]
fn a_feed_whose_heartbeat_stops_holds_nobody_and_is_reported() {
    let daemon = Daemon::with_config("stall_timeout = \"60s\"").unwrap();
    let client = connect();
    let feed = client.register(&published(1)).unwrap().feed.unwrap();
    feed.rings[0].fill_bytes.store(8 * MIB, Relaxed);
    let red = |status: &aegis_feed::status::Status| {
        feed.beat();
        // Its drops are unknown, so a full ring is not taken to be harmless.
        status.guard == Level::Red && status.feeds[0].health == Health::Dropping
    };
    let status = daemon.status_when("the red mark", red).unwrap();
    assert_eq!((status.feeds[0].fill, status.feeds[0].drops), (1.0, None));

    let status = daemon
        .status_when("silence", |status| status.feeds[0].health == Health::Silent)
        .unwrap();
    assert!(!status.is_protecting());
    Flood::of_processes(4, 1000)
        .start()
        .unwrap()
        .finish()
        .unwrap();
    assert!(daemon.stop().unwrap().contains("heartbeat"));
}

#[test]
fn sixteen_feeds_of_512_rings_fit_and_a_slot_is_free_again_when_its_client_goes() {
    let daemon = Daemon::start().unwrap();
    let mut clients: Vec<_> = (0..16).map(|_| connect()).collect();
    for client in &clients {
        client.register(&published(512)).unwrap();
    }
    let error = connect().register(&published(1)).err().unwrap();
    assert!(
        error.to_string().contains("all 16 feeds are in use"),
        "{error}"
    );
    assert_eq!(
        (daemon.status().unwrap().feeds.len(), pins().len()),
        (16, 16)
    );

    clients.remove(5);
    daemon
        .status_when("a free slot", |status| status.feeds.len() == 15)
        .unwrap();
    assert!(
        connect()
            .register(&published(1))
            .unwrap()
            .pin
            .ends_with("05-example")
    );
    daemon.stop().unwrap();
}

#[test]
fn a_feed_goes_with_the_consumer_that_its_pidfd_names() {
    let daemon = Daemon::start().unwrap();
    let consumer = Child::spawn(Command::new("sleep").arg("1000")).unwrap();
    let mut offer = published(1);
    offer.descriptors.consumer = Some(aegis_feed::host::pidfd_of(consumer.pid()).unwrap());
    let client = connect();
    client.register(&offer).unwrap();
    assert_eq!(daemon.status().unwrap().feeds[0].pid, consumer.pid());

    drop(consumer);
    assert!(transport::receive(client.as_fd(), 1024).unwrap().is_none());
    assert!(daemon.status().unwrap().feeds.is_empty());
}

#[test]
fn a_bad_request_is_refused_by_cause_and_changes_nothing() {
    let daemon = Daemon::start().unwrap();
    let client = connect();
    for (request, cause) in [
        (&b"hello"[..], "malformed"),
        (&[b' '; 20_000], "limits are 16384"),
        (br#"{"version":9}"#, "version 9"),
        (
            br#"{"version":1,"request":"register","name":"a","kind":"live"}"#,
            "needs a `rings`",
        ),
        (
            br#"{"version":1,"request":"register","name":"a/b","kind":"live"}"#,
            "`name`",
        ),
    ] {
        transport::send(client.as_fd(), request, &[]).unwrap();
        let reply = transport::receive(client.as_fd(), 4096)
            .unwrap()
            .unwrap()
            .bytes;
        assert!(String::from_utf8_lossy(&reply).contains(cause), "{cause}");
    }

    let file = || Some(OwnedFd::from(tempfile::tempfile().unwrap()));
    let mut not_a_pidfd = published(1);
    not_a_pidfd.descriptors.consumer = file();
    let mut not_a_ring = offer(
        Source::Live {
            counters: Default::default(),
        },
        Descriptors::default(),
    );
    not_a_ring.descriptors.rings = file();
    for (offer, cause) in [
        (not_a_pidfd, "must be a pidfd"),
        (not_a_ring, "not a BPF map"),
    ] {
        let error = client.register(&offer).err().unwrap().to_string();
        assert!(error.contains(cause), "{error}");
    }
    assert!(client.status().unwrap().feeds.is_empty() && pins().is_empty());
    daemon.stop().unwrap();
}

#[test]
fn only_the_hosts_root_may_use_the_socket() {
    let _daemon = Daemon::start().unwrap();
    let complaint =
        |mut command: Command| String::from_utf8(command.output().unwrap().stderr).unwrap();
    assert!(complaint(as_nobody(aegis(&["status"]))).contains("only root may use"));
    let mut in_user_namespace = Command::new("unshare");
    in_user_namespace.args(["--map-root-user", "aegis", "status"]);
    assert!(complaint(in_user_namespace).contains("only the host's root"));
}

#[test]
fn clients_that_are_silent_or_read_no_reply_delay_nobody_and_are_closed() {
    let daemon = Daemon::start().unwrap();
    let (silent, deaf) = ([0; 50].map(|_| connect()), connect());
    let request = br#"{"version":1,"request":"status"}"#;
    while transport::send(deaf.as_fd(), request, &[]).is_ok() {}
    assert!(daemon.status().unwrap().attached);
    assert!(
        transport::receive(silent[0].as_fd(), 1024)
            .unwrap()
            .is_none()
    );
}
