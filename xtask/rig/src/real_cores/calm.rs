//! What Aegis costs a host that has no flood, on this machine's own cores: `docs/performance.md`.

use std::fmt::Write;
use std::path::Path;
use std::time::{Duration, Instant};

use aegis_bench::spread;
use anyhow::{Result, ensure};

use super::load::Kind;
use super::{enter_own_mounts, figures_of, start, start_daemon, start_recording_all, user};
use crate::bench::profile::{Profile, start_timing};
use crate::services::server::{KINDS, Server};

const ROUNDS: usize = 9;
const WINDOW: Duration = Duration::from_secs(1);
const IDLE_ROUNDS: usize = 3;
const IDLE_WINDOW: Duration = Duration::from_secs(10);
const LOADS: [&str; 4] = [KINDS[0].name, KINDS[1].name, "A pipe", "A Unix socket"];

/// For one request or round trip, of each load.
fn times_s(aegis: Option<&Path>, servers: &[Server]) -> Result<Vec<f64>> {
    let daemon = aegis.map(start_daemon).transpose()?;
    let collector = start_recording_all(daemon.is_some(), 0)?;
    let mut times = Vec::new();
    for server in servers {
        times.push(WINDOW.as_secs_f64() / server.answers_in(WINDOW)?);
    }
    for kind in [Kind::Pipe, Kind::Socket] {
        times.extend(figures_of::<1>(start(kind, 0)?)?);
    }
    ensure!(collector.counts()?.drops == 0, "the host was not calm");
    Ok(times)
}

/// Aegis's part of all CPUs while nginx answers without pause, and the daemon's part of one on an idle host.
fn own_percents(aegis: &Path, server: &Server) -> Result<[f64; 2]> {
    let daemon = start_daemon(aegis)?;
    let _collector = start_recording_all(true, 0)?;
    let timing = start_timing()?;
    let (before, began) = (Profile::of(&daemon)?, Instant::now());
    server.answers_in(WINDOW)?;
    let busy = Profile::of(&daemon)?.parts_since(&before, began.elapsed())?;
    drop(timing);
    let before = daemon.child.total_cpu_time()?;
    std::thread::sleep(IDLE_WINDOW);
    let idle = (daemon.child.total_cpu_time()? - before).div_duration_f64(IDLE_WINDOW);
    Ok([busy.values().sum(), idle].map(|part| 100.0 * part))
}

/// Returns a table. The servers are in the tree.
pub fn run(aegis: &Path, tree: &Path) -> Result<String> {
    enter_own_mounts()?;
    let servers = KINDS.map(|kind| Server::start(kind, tree, user()));
    let servers = servers.into_iter().collect::<Result<Vec<_>>>()?;
    let round = |number: usize| {
        let mut times = [Vec::new(), Vec::new()];
        for arm in [number % 2, 1 - number % 2] {
            times[arm] = times_s((arm == 1).then_some(aegis), &servers)?;
        }
        Ok(times)
    };
    let rounds = (0..ROUNDS).map(round).collect::<Result<Vec<_>>>()?;
    let mut text =
        String::from("| Median (range) | Without Aegis, µs | With / without |\n|---|---|---|\n");
    for (at, name) in LOADS.iter().enumerate() {
        let time = spread(rounds.iter().map(|[without, _]| 1e6 * without[at]), 1);
        let ratio = spread(
            rounds.iter().map(|[without, with]| with[at] / without[at]),
            2,
        );
        writeln!(text, "| {name} | {time} | {ratio} |")?;
    }
    let own = (0..IDLE_ROUNDS).map(|_| own_percents(aegis, &servers[0]));
    let own = own.collect::<Result<Vec<_>>>()?;
    let [busy, idle] = [0, 1].map(|which| spread(own.iter().map(|it| it[which]), 3));
    writeln!(
        text,
        "\nBeside nginx, Aegis has {busy}% of the CPUs. On an idle host the daemon has {idle}% of one."
    )?;
    Ok(text)
}
