//! Debian's `sysdig`, on the kernel module.

use std::fs;
use std::process::Command;

use aegis_feed::status::Status;
use aegis_rig::{Child, Daemon, PLUGIN, status_when, wait_for};

use crate::common::*;
use crate::logged::*;

const OPENS: u32 = 6000;

struct Sysdig(Child);

fn open_devices() -> u32 {
    fs::read_to_string("/sys/module/scap/refcnt")
        .unwrap()
        .trim()
        .parse()
        .unwrap()
}

impl Sysdig {
    /// It captures every call into its default rings, and prints each file that is opened.
    fn start(flags: &[&str]) -> Self {
        if !fs::exists("/sys/module/scap").unwrap() {
            Child::spawn(Command::new("insmod").arg("/kernels/6.12/scap.ko"))
                .unwrap()
                .finish()
                .unwrap();
        }
        fs::create_dir_all("/usr/share/sysdig/plugins").unwrap();
        fs::copy(PLUGIN, "/usr/share/sysdig/plugins/libaegis.so").unwrap();
        let mut command = Command::new("sysdig");
        command.args(flags).args([
            "-v",
            "--unbuffered",
            "-p",
            "%evt.arg.name",
            "evt.type=openat and evt.rawres>=0",
        ]);
        let mut child = Child::spawn(&mut command).unwrap();
        // Waiting opens the file that it prints to.
        child.wait_for_output("/tmp/.tmp").unwrap();
        Self(child)
    }

    /// Stops it, and returns the drops in its closing summary.
    fn stop(mut self) -> u64 {
        self.0.signal(nix::sys::signal::SIGINT).unwrap();
        self.0.finish().unwrap();
        let log = self.log();
        let rest = log.rsplit_once("Driver Drops:").unwrap().1.trim_start();
        rest.split(|letter: char| !letter.is_ascii_digit())
            .next()
            .unwrap()
            .parse()
            .unwrap()
    }

    fn flood_and_stop(self) -> aegis_rig::Outcome {
        let mut outcome = flood_of(&self, OPENS);
        outcome.counts.drops = self.stop();
        outcome.counts.events += outcome.counts.drops;
        outcome
    }

    /// Its feed goes when it stops, so this returns the status from just before.
    fn assert_flood_is_lossless(self) -> Status {
        let status = assert_lossless_now(flood_of(&self, OPENS));
        assert_eq!(self.stop(), 0, "{status:#?}");
        status
    }
}

impl LoggingCollector for Sysdig {
    fn child(&self) -> &Child {
        &self.0
    }

    /// It says only when it stops.
    fn drops(&self) -> u64 {
        0
    }
}

fn assert_released() {
    wait_for("the devices to be released", || {
        Ok((open_devices() == 0).then_some(()))
    })
    .unwrap();
}

#[test]
fn sysdig_with_the_plugin_starts_the_daemon_and_loses_nothing() {
    assert_lost(Sysdig::start(&[]).flood_and_stop());
    let sysdig = Sysdig::start(&["-H", "aegis"]);
    assert_eq!(
        lines_with(&sysdig.0, "aegis: this collector is protected").len(),
        1
    );
    let status = sysdig.assert_flood_is_lossless();
    assert!(matches!(&status.feeds[..], [feed] if feed.drops == Some(0) && feed.events > Some(0)));
    wait_for_the_daemon_to_leave();
    assert_released();
}

#[test]
fn sysdig_is_found_and_loses_nothing() {
    assert_lost(Sysdig::start(&[]).flood_and_stop());
    let daemon = Daemon::start().unwrap();
    let sysdig = Sysdig::start(&[]);
    let feed = feed_of(&daemon, &sysdig);
    assert_eq!(
        (&*feed.name, feed.rings, feed.ring_bytes),
        ("sysdig", 4 + 1, 8 << 20)
    );
    assert_eq!(open_devices(), 4, "a second consumer was made");
    sysdig.assert_flood_is_lossless();
    assert_released();
}

#[test]
fn a_collector_that_is_found_and_has_the_plugin_gets_one_feed() {
    let daemon = Daemon::start().unwrap();
    let sysdig = Sysdig::start(&["-H", "aegis"]);
    feed_of(&daemon, &sysdig);
    for _ in 0..10 {
        assert_eq!(status_when("an answer", |_| true).unwrap().feeds.len(), 1);
        std::thread::sleep(std::time::Duration::from_millis(300));
    }
    sysdig.stop();
    assert_released();
    assert!(!daemon.stop().unwrap().contains("cannot protect"));
}

#[test]
fn a_sysdig_that_is_stopped_has_stalled_and_holds_nobody() {
    let daemon = Daemon::start().unwrap();
    let sysdig = Sysdig::start(&[]);
    feed_of(&daemon, &sysdig);
    sysdig.0.signal(nix::sys::signal::SIGSTOP).unwrap();
    aegis_rig::Flood::of_processes(32, OPENS)
        .start()
        .unwrap()
        .finish()
        .unwrap();
    let feed = &daemon.status().unwrap().feeds[0];
    assert!(feed.stalls == 1 && feed.drops > Some(0), "{feed:?}");
}
