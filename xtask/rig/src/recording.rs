//! Records what the shipped models are trained on: everyday work, and floods of at most 50 processes.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use aegis_feed::status::Health;
use anyhow::{Result, ensure};
use nix::sys::signal::Signal;

use crate::collector::RING_BYTES;
use crate::{Cgroup, Child, Collector, Daemon, Flood, PAPER_RING_BYTES, Trial};

const EVERYDAY_WORK: &str = "while :; do
    tar -cf - /usr/share/doc/[a-d]* | gzip | wc -c; find /usr/include -name 'std*'; ps aux | sort
done >/dev/null 2>&1 &
while sleep 1; do timeout 0.5 aegis-rig compute; done >/dev/null";
/// How many processes each flood has.
const FLOODS: [u32; 6] = [4, 50, 8, 32, 2, 16];

fn teach(daemon: &Daemon, collector: &Collector, time_for_each: Duration) -> Result<()> {
    daemon.feed_when(collector, Health::Healthy)?;
    let _work = Child::spawn(Command::new("sh").args(["-c", EVERYDAY_WORK]))?;
    for processes in FLOODS {
        let (mut trial, flood) = (Trial::begin(collector)?, Flood::endless(processes).start()?);
        trial.stand_by(time_for_each)?;
        drop(flood);
        let outcome = trial.end()?;
        println!("{processes:2} processes: {outcome}");
        ensure!(outcome.is_lossless(), "recording has lost events");
    }
    Ok(())
}

fn teach_sysdig(daemon: &Daemon, collector: Collector) -> Result<()> {
    teach(daemon, &collector, Duration::from_secs(9))?;
    drop(collector);
    // Consumers that one task can outrun, as with a long list of rules.
    for (ring_bytes, rules) in [(PAPER_RING_BYTES, 20), (RING_BYTES, 200)] {
        let collector = Collector::sinsp_shaped(ring_bytes, rules)?;
        teach(daemon, &collector, Duration::from_secs(6))?;
    }
    Ok(())
}

/// Its consumer only copies bytes. No flood in the guest outruns it, unless it has a CPU limit.
fn teach_eaudit(daemon: &Daemon, collector: Collector) -> Result<()> {
    let limited = Cgroup::with_own_cpu_share("eaudit");
    limited.set("cgroup.procs", collector.pid);
    let taught = ["6000", "3000", "1500"]
        .into_iter()
        .try_for_each(|quota_us| {
            limited.set("cpu.max", quota_us);
            teach(daemon, &collector, Duration::from_secs(6))
        });
    limited.set("cpu.max", "max");
    drop(collector);
    taught
}

fn switch(position: &str) -> Result<()> {
    Child::spawn(Command::new("aegis").arg(position))?.finish()
}

/// Writes `<name>.recording` in a directory, for `sysdig` or `eaudit`.
pub fn record(name: &str, out: &Path) -> Result<()> {
    // This policy asks about every task, so that the model serves both.
    let daemon = Daemon::with_flags(&["--policy", "paper"])?;
    println!("Starting the collector");
    // Its short turns would slow eAudit's compiler.
    switch("off")?;
    let collector = match name {
        "eaudit" => Collector::eaudit("/tmp/recording.cap")?,
        _ => Collector::sinsp()?,
    };
    switch("on")?;
    daemon.feed_when(&collector, Health::Healthy)?;
    let mut command = Command::new("aegis");
    command
        .args(["train", "--collector", name, "--record"])
        .arg(out.join(format!("{name}.recording")));
    let mut recorder = Child::spawn(&mut command)?;
    recorder.wait_for_output("Recording")?;

    match name {
        "eaudit" => teach_eaudit(&daemon, collector),
        _ => teach_sysdig(&daemon, collector),
    }?;
    recorder.signal(Signal::SIGINT)?;
    recorder.finish()?;
    println!("{}", recorder.output()?.lines().last().unwrap_or_default());
    daemon.stop().map(drop)
}
