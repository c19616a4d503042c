//! Records what the shipped models are trained on: everyday work, and floods of at most 50 processes.

use std::path::Path;
use std::process::Command;

use aegis_feed::status::Health;
use anyhow::{Result, ensure};
use nix::sys::signal::Signal;

use crate::collector::RING_BYTES;
use crate::{Child, Collector, Daemon, Flood, PAPER_RING_BYTES, Trial};

const EVERYDAY_WORK: &str = "while :; do
    tar -cf - /usr/share/doc/[a-d]* | gzip | wc -c; find /usr/include -name 'std*'; ps aux | sort
    timeout 2 aegis-rig compute
done >/dev/null 2>&1";
/// How many processes each flood has.
const FLOODS: [u32; 6] = [4, 50, 8, 32, 2, 16];

fn teach(daemon: &Daemon, collector: &Collector, opens_in_each_flood: u32) -> Result<()> {
    daemon.feed_when(collector, Health::Healthy)?;
    let _work = Child::spawn(Command::new("sh").args(["-c", EVERYDAY_WORK]))?;
    for processes in FLOODS {
        let outcome = Trial::of(
            collector,
            &Flood::of_processes(processes, opens_in_each_flood / processes),
        )?;
        println!("{processes:2} processes: {outcome}");
        ensure!(outcome.is_lossless(), "recording has lost events");
    }
    Ok(())
}

/// Writes `<name>.recording` in a directory, for `sysdig` or `eaudit`.
pub fn record(name: &str, out: &Path) -> Result<()> {
    // This policy asks about every task, so that the model serves both.
    let daemon = Daemon::with_flags(&["--policy", "paper"])?;
    println!("Starting the collector");
    let collector = match name {
        "eaudit" => Collector::eaudit("/tmp/lessons.cap")?,
        _ => Collector::sinsp()?,
    };
    daemon.feed_when(&collector, Health::Healthy)?;
    let mut command = Command::new("aegis");
    command
        .args(["train", "--collector", name, "--record"])
        .arg(out.join(format!("{name}.recording")));
    let mut recorder = Child::spawn(&mut command)?;
    recorder.wait_for_output("Recording")?;

    teach(
        &daemon,
        &collector,
        if name == "eaudit" { 300_000 } else { 100_000 },
    )?;
    drop(collector);
    if name != "eaudit" {
        // Consumers that one task can outrun, as with a long list of rules.
        for (ring_bytes, rules, opens) in
            [(PAPER_RING_BYTES, 40, 100_000), (RING_BYTES, 200, 15_000)]
        {
            teach(&daemon, &Collector::sinsp_shaped(ring_bytes, rules)?, opens)?;
        }
    }
    recorder.signal(Signal::SIGINT)?;
    recorder.finish()?;
    println!("{}", recorder.output()?.lines().last().unwrap_or_default());
    daemon.stop().map(drop)
}
