//! Puts an arm in force, and takes it away again.

use std::fs;
use std::os::fd::OwnedFd;
use std::process::Command;

use aegis_bench::Arm;
use aegis_feed::status::Health;
use anyhow::{Result, ensure};
use nix::sys::signal::Signal;

use super::ablation;
use super::profile::{self, Profile};
use crate::models::with_model;
use crate::{Child, Collector, Daemon, attached_scheduler, is_in_full_force, paper, wait_for};

const CALIBRATION: &str = "/var/lib/aegis/calibration.json";

/// Runs a command for each thread of these processes, with the thread's id as its last word.
fn for_each_thread(words: &[&str], pids: &[u32]) -> Result<()> {
    for pid in pids {
        for thread in fs::read_dir(format!("/proc/{pid}/task"))? {
            let mut command = Command::new(words[0]);
            let output = command
                .args(&words[1..])
                .arg(thread?.file_name())
                .output()?;
            ensure!(output.status.success(), "{command:?} failed: {output:?}");
        }
    }
    Ok(())
}

/// What the arms act on.
pub struct Arms<'a> {
    pub collector: &'a Collector,
    /// The servers, and this process, whose children the other loads are.
    others: Vec<u32>,
    cpus: usize,
    paper_config: String,
}

impl<'a> Arms<'a> {
    pub fn prepare(collector: &'a Collector, servers: Vec<u32>, chosen: &[Arm]) -> Result<Self> {
        let mut arms = Self {
            collector,
            others: [servers, vec![std::process::id()]].concat(),
            cpus: std::thread::available_parallelism()?.get(),
            paper_config: String::new(),
        };
        if chosen.contains(&Arm::Paper) {
            arms.paper_config = format!("policy = 'paper'\nwaits = {:?}", arms.calibrated_waits()?);
        }
        Ok(arms)
    }

    /// They go in the `paper` arm's config, so that the other arms keep the defaults.
    fn calibrated_waits(&self) -> Result<Vec<String>> {
        let daemon = Daemon::with_policy("paper", self.collector)?;
        print!("{}", paper::calibrate()?);
        let status = daemon.status_when("the calibration", |it| it.waits_from == "calibration")?;
        daemon.stop()?;
        fs::remove_file(CALIBRATION)?;
        Ok(status
            .queues
            .iter()
            .map(|queue| format!("{}ns", queue.wait_ns))
            .collect())
    }

    fn config_of(&self, arm: Arm) -> &str {
        match arm {
            Arm::Paper => &self.paper_config,
            Arm::Learned | Arm::TaskFeatures | Arm::ProvenanceFeatures => "policy = 'learned'",
            Arm::OneQueue => "policy = 'learned'\nqueues = 1",
            Arm::TwoQueues => "policy = 'learned'\nqueues = 2",
            Arm::FourQueues => "policy = 'learned'\nqueues = 4",
            Arm::LinearWaits => "policy = 'learned'\nwaits = ['1ms', '8500us', '16ms']",
            Arm::NoDelta => "policy = 'learned'\ndelta = false",
            _ => "",
        }
    }

    /// Gives the consumer what an arm gives it, or takes that away.
    fn favour_consumer(&self, arm: Arm, is_on: bool) -> Result<()> {
        let (consumer, last) = ([self.collector.pid], self.cpus - 1);
        let bind = |first: usize, last: usize, pids: &[u32]| {
            for_each_thread(&["taskset", "-pc", &format!("{first}-{last}")], pids)
        };
        match (arm, is_on) {
            (Arm::Nice, true) => for_each_thread(&["renice", "--priority", "-20", "-p"], &consumer),
            (Arm::Nice, false) => for_each_thread(&["renice", "--priority", "0", "-p"], &consumer),
            (Arm::Fifo, true) => for_each_thread(&["chrt", "--fifo", "-p", "1"], &consumer),
            (Arm::Fifo, false) => for_each_thread(&["chrt", "--other", "-p", "0"], &consumer),
            (Arm::OwnCpu, true) => bind(last, last, &consumer).and(bind(0, last - 1, &self.others)),
            (Arm::OwnCpu, false) => bind(0, last, &consumer).and(bind(0, last, &self.others)),
            _ => Ok(()),
        }
    }

    pub fn arm(&self, arm: Arm) -> Result<Armed<'_>> {
        wait_for("the default scheduler", || {
            Ok(attached_scheduler().is_none().then_some(()))
        })?;
        self.favour_consumer(arm, true)?;
        let mut armed = Armed {
            arms: self,
            arm,
            rival: arm.scheduler().map(start_rival).transpose()?,
            daemon: None,
            timing: (arm == Arm::Profiled)
                .then(profile::start_timing)
                .transpose()?,
        };
        if !arm.is_rival() {
            let start = || match arm {
                Arm::Baseline => Daemon::start_from(Command::new("aegis-baseline"), &[]),
                Arm::Brake => Daemon::with_only("scheduler = 'never'"),
                Arm::Rules | Arm::Profiled => Daemon::with_only(""),
                _ => Daemon::with_config(self.config_of(arm)),
            };
            let daemon = armed.daemon.insert(match ablation::model_of(arm)? {
                Some(model) => with_model(&model, start)?,
                None => start()?,
            });
            daemon.feed_when(self.collector, Health::Healthy)?;
            daemon.wait_for_safe_points()?;
        }
        Ok(armed)
    }
}

fn is_scheduler_enabled() -> Result<bool> {
    Ok(fs::read_to_string("/sys/kernel/sched_ext/state")?.trim() == "enabled")
}

fn check_rival(rival: &mut Child) -> Result<()> {
    if rival.is_running()? {
        return Ok(());
    }
    let output = rival.output()?;
    let lines: Vec<&str> = output.lines().filter(|line| !line.is_empty()).collect();
    anyhow::bail!(
        "it has exited: {:?}",
        &lines[lines.len().saturating_sub(3)..]
    )
}

fn start_rival(program: &str) -> Result<Child> {
    let mut rival = Child::spawn(&mut Command::new(program))?;
    wait_for(&format!("{program} to attach"), || {
        check_rival(&mut rival)?;
        Ok(is_scheduler_enabled()?.then_some(()))
    })?;
    Ok(rival)
}

/// An arm that is in force.
pub struct Armed<'a> {
    arms: &'a Arms<'a>,
    arm: Arm,
    rival: Option<Child>,
    daemon: Option<Daemon>,
    timing: Option<OwnedFd>,
}

impl Armed<'_> {
    /// Empty, unless it is the arm that is profiled.
    pub fn profile(&self) -> Result<Profile> {
        let profiled = self.timing.as_ref().and(self.daemon.as_ref());
        profiled.map_or(Ok(Profile::default()), Profile::of)
    }

    /// Fails if its scheduler has gone, since a sample would then be of another arm.
    pub fn check(&mut self) -> Result<()> {
        if let Some(rival) = &mut self.rival {
            check_rival(rival)?;
            ensure!(is_scheduler_enabled()?, "it was ejected");
        }
        if let Some(daemon) = &self.daemon {
            let status = daemon.status()?;
            ensure!(
                is_in_full_force(&status),
                "it was ejected:\n{}",
                daemon.child.output()?
            );
        }
        Ok(())
    }

    pub fn disarm(self) -> Result<()> {
        if let Some(mut rival) = self.rival {
            rival.signal(Signal::SIGINT)?;
            rival.wait()?;
        }
        self.daemon.map(Daemon::stop).transpose()?;
        self.arms.favour_consumer(self.arm, false)
    }
}
