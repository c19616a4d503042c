//! Records what the shipped model is trained on: everyday work, and floods of at most 50 processes.

use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;

use crate::{Child, Collector, Daemon, Flood, Trial};

const EVERYDAY_WORK: &str = "while :; do
    tar -cf - /usr/share/doc/[a-d]* | gzip | wc -c; find /usr/include -name 'std*'; ps aux | sort; sleep 1
done >/dev/null 2>&1";
/// How many processes each flood has.
const FLOODS: [u32; 10] = [4, 50, 8, 32, 2, 16, 50, 6, 24, 40];
const OPENS_IN_EACH_FLOOD: u32 = 160_000;

/// Writes `sysdig.recording` in a directory.
pub fn record(out: &Path) -> Result<()> {
    println!("Starting sinsp-example");
    let collector = Collector::sinsp()?;
    let daemon = Daemon::with_flags(&["--policy", "learned"])?;
    daemon.feed_when(&collector, aegis_feed::status::Health::Healthy)?;
    let mut command = Command::new("aegis");
    let mut recorder = Child::spawn(
        command
            .args(["train", "--record"])
            .arg(out.join("sysdig.recording")),
    )?;
    recorder.wait_for_output("Recording")?;

    let _work = Child::spawn(Command::new("sh").args(["-c", EVERYDAY_WORK]))?;
    for processes in FLOODS {
        let outcome = Trial::of(
            &collector,
            &Flood::of_processes(processes, OPENS_IN_EACH_FLOOD / processes),
        )?;
        println!("{processes:2} processes: {outcome}");
        ensure!(outcome.is_lossless(), "recording has lost events");
    }
    recorder.signal(Signal::SIGINT)?;
    recorder.finish()?;
    println!("{}", recorder.output()?.lines().last().unwrap_or_default());
    daemon.stop().map(drop)
}
