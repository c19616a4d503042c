//! Prepares the loads, and runs them as an unprivileged user.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::{Duration, Instant};

use aegis_bench::Load;
use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::{Cgroup, Child, Flood, NOBODY, flood};

/// An application is run again until this has passed, so that a fast host has enough to measure.
const LEAST_TIME: Duration = Duration::from_secs(2);
/// How long the flood has to fill the rings, before the bystander starts.
const HEAD_START: Duration = Duration::from_secs(1);

/// What a load has done.
pub enum Work {
    /// So many runs, or requests.
    Units(u64),
    Latency {
        time_s: f64,
    },
}

impl Work {
    pub fn time_s(&self, until_drained: Duration) -> f64 {
        match *self {
            Self::Units(units) => until_drained.as_secs_f64() / units as f64,
            Self::Latency { time_s } => time_s,
        }
    }
}

/// How many requests were answered, by wrk's output.
fn requests_in(output: &str) -> Result<u64> {
    ensure!(
        !output.contains("Non-2xx"),
        "the server answered with errors:\n{output}"
    );
    let count = |line: &str| line.split_once(" requests in ")?.0.trim().parse().ok();
    output
        .lines()
        .find_map(count)
        .with_context(|| format!("wrk gave no count:\n{output}"))
}

/// The loads' files and servers.
pub struct Loads {
    servers: Vec<Child>,
    folder: TempDir,
}

impl Loads {
    /// Runs each once, so that no arm pays for a cold cache.
    pub fn prepare(chosen: BTreeSet<Load>) -> Result<Self> {
        let mut loads = Self {
            servers: Vec::new(),
            folder: flood::open_directory()?,
        };
        for &load in &chosen {
            if load.is_application() {
                let mut server = loads.script("serve", load)?;
                server
                    .wait_for_output("is prepared")
                    .with_context(|| format!("preparing {load}"))?;
                loads.servers.push(server);
            }
            loads
                .stage(load)
                .and_then(|staged| loads.run(load, staged))
                .with_context(|| format!("warming up {load}"))?;
        }
        Ok(loads)
    }

    /// The servers' processes.
    pub fn pids(&mut self) -> Result<Vec<u32>> {
        let mut pids = Vec::new();
        for server in &mut self.servers {
            if server.is_running()? {
                pids.extend(server.group()?);
            }
        }
        Ok(pids)
    }

    fn start(&self, mut command: Command, arguments: &[&str]) -> Result<Child> {
        command
            .args(arguments)
            .current_dir(&self.folder)
            .env("HOME", self.folder.path());
        Child::spawn(command.uid(NOBODY).gid(NOBODY))
    }

    fn script(&self, verb: &str, load: Load) -> Result<Child> {
        let function = format!("{verb}_{load}").replace('-', "_");
        self.start(
            Command::new("sh"),
            &["-c", include_str!("applications.sh"), "sh", &function],
        )
    }

    fn run_application(&self, load: Load) -> Result<Work> {
        let (began, mut units) = (Instant::now(), 0);
        while units == 0 || began.elapsed() < LEAST_TIME {
            let output = self.script("run", load)?.finish_promptly()?;
            units += match load {
                Load::Nginx | Load::Django => requests_in(&output)?,
                _ => 1,
            };
        }
        Ok(Work::Units(units))
    }

    /// Starts the flood's processes, which is not timed. In a guest, a crowd that starts at once
    /// spends longer on looking for its files than on its work.
    pub fn stage(&self, load: Load) -> Result<Option<Child>> {
        if load != Load::Find {
            return Ok(None);
        }
        let mut flood = self.script("run", load)?;
        flood.wait_for_output("is at the gate")?;
        Ok(Some(flood))
    }

    pub fn run(&self, load: Load, staged: Option<Child>) -> Result<Work> {
        if let Some(flood) = staged {
            let _gate = File::open(self.folder.path().join("gate"))?;
            flood.finish_promptly()?;
            return Ok(Work::Units(1));
        }
        if load.is_application() {
            return self.run_application(load);
        }
        if load != Load::WakeUp {
            return self.run_latency(Command::new("aegis-rig"), load);
        }
        let cgroup = Cgroup::new(&format!(
            "aegis-bystander-{}",
            aegis_feed::format::now().as_nanos()
        ));
        let _flood = Flood::endless(288).start()?;
        std::thread::sleep(HEAD_START);
        self.run_latency(cgroup.command("aegis-rig"), load)
    }

    fn run_latency(&self, rig: Command, load: Load) -> Result<Work> {
        let process = self.start(rig, &["latency", &load.to_string()])?;
        Ok(Work::Latency {
            time_s: process.finish_promptly()?.trim().parse()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_that_failed_are_not_work() {
        let output = "Running 3s test\n  812 requests in 3.01s, 1.2MB read\n";
        assert_eq!(requests_in(output).unwrap(), 812);
        assert!(requests_in(&format!("{output}  Non-2xx or 3xx responses: 4\n")).is_err());
        assert!(requests_in("unable to connect").is_err());
    }
}
