//! `aegis run`, as a test sees it.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::Command;

use aegis_feed::status::{FeedStatus, Health, Status};
use aegis_feed::{Client, GUARD_PIN_DIR, SOCKET_PATH};
use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;

use crate::child::Child;
use crate::collector::Collector;
use crate::wait::wait_for;

const ALWAYS: &str = "--scheduler=always";

/// The name of the sched_ext scheduler that is attached, as the kernel has it.
pub fn attached_scheduler() -> Option<String> {
    let state = fs::read_to_string("/sys/kernel/sched_ext/state").ok()?;
    let name = fs::read_to_string("/sys/kernel/sched_ext/root/ops").ok()?;
    (state.trim() != "disabled").then(|| name.trim().into())
}

/// Whether this kernel has sched_ext.
pub fn has_sched_ext() -> bool {
    Path::new("/sys/kernel/sched_ext").exists()
}

/// Whether a scheduler or a pinned guard is attached.
pub fn is_anything_attached() -> bool {
    attached_scheduler().is_some() || Path::new(GUARD_PIN_DIR).exists()
}

/// Whether it has never been ejected, and lacks the scheduler only if it must, was told to, or has had no flood.
pub fn is_in_full_force(status: &Status) -> bool {
    let is_told = matches!(
        status.detached_because.as_deref(),
        Some(
            "`scheduler` is `never`"
                | "the scheduler waits for a flood"
                | "the scheduler is being attached"
        )
    );
    status.ejections == 0 && (status.attached || status.brake.on && (is_told || !has_sched_ext()))
}

/// Waits for a status that passes the check, whoever started the daemon.
pub fn status_when(what: &str, check: impl Fn(&Status) -> bool) -> Result<Status> {
    let status = || Client::connect(SOCKET_PATH).and_then(|daemon| daemon.status());
    wait_for(what, || Ok(Some(status()?).filter(&check))).with_context(|| format!("{:?}", status()))
}

/// A running daemon.
pub struct Daemon {
    /// Its process.
    pub child: Child,
}

impl Daemon {
    /// With no config, and the scheduler attached throughout if the kernel can have it.
    pub fn start() -> Result<Self> {
        Self::with_flags(&[ALWAYS])
    }

    /// The same, with a config file that has this text.
    pub fn with_config(config: &str) -> Result<Self> {
        Self::with_only(&format!("scheduler = 'always'\n{config}"))
    }

    /// With the defaults for all that this config does not say.
    pub fn with_only(config: &str) -> Result<Self> {
        let mut file = tempfile::NamedTempFile::new()?;
        file.write_all(config.as_bytes())?;
        Self::with_flags(&["--config", &file.path().to_string_lossy()])
    }

    /// With no config and no flag, once it protects the collector.
    pub fn as_shipped(collector: &Collector) -> Result<Self> {
        let daemon = Self::with_flags(&[])?;
        daemon.feed_when(collector, Health::Healthy)?;
        Ok(daemon)
    }

    /// With these flags after `aegis run`.
    pub fn with_flags(flags: &[&str]) -> Result<Self> {
        Self::start_from(Command::new("aegis"), flags)
    }

    /// The same, from a command for `aegis`, such as one in a cgroup.
    pub fn start_from(mut aegis: Command, flags: &[&str]) -> Result<Self> {
        Self::of(Child::spawn(aegis.arg("run").args(flags))?)
    }

    pub(crate) fn of(mut child: Child) -> Result<Self> {
        child.wait_for_any_output(&["attached, with", "the brake protects alone"])?;
        Ok(Self { child })
    }

    /// With no scheduler, once it protects the collector.
    pub fn braking(collector: &Collector) -> Result<Self> {
        let daemon = Self::with_flags(&["--scheduler=never"])?;
        daemon.feed_when(collector, Health::Healthy)?;
        Ok(daemon)
    }

    /// As [`Self::start`], once it protects the collector.
    pub fn beside(collector: &Collector) -> Result<Self> {
        let daemon = Self::start()?;
        daemon.feed_when(collector, Health::Healthy)?;
        Ok(daemon)
    }

    /// The same, with a policy.
    pub fn with_policy(policy: &str, collector: &Collector) -> Result<Self> {
        let daemon = Self::with_flags(&[ALWAYS, "--policy", policy])?;
        daemon.feed_when(collector, Health::Healthy)?;
        Ok(daemon)
    }

    /// What it says of itself.
    pub fn status(&self) -> Result<Status> {
        let status = Client::connect(SOCKET_PATH).and_then(|daemon| daemon.status());
        status.with_context(|| self.child.output().unwrap_or_default())
    }

    /// Waits for a status that passes the check.
    pub fn status_when(&self, what: &str, check: impl Fn(&Status) -> bool) -> Result<Status> {
        status_when(what, check).with_context(|| self.child.output().unwrap_or_default())
    }

    /// Waits for the collector's feed to be in a state.
    pub fn feed_when(&self, collector: &Collector, health: Health) -> Result<FeedStatus> {
        let is_it = |feed: &FeedStatus| feed.pid == collector.pid && feed.health == health;
        let status = self.status_when(&format!("a {health:?} feed"), |status| {
            status.feeds.iter().any(is_it)
        })?;
        status
            .feeds
            .into_iter()
            .find(is_it)
            .context("the feed has gone")
    }

    /// Waits for the last of its start, which takes seconds of a CPU under emulation.
    pub fn wait_for_safe_points(&self) -> Result<()> {
        wait_for("the safe points", || {
            let threads = fs::read_dir(format!("/proc/{}/task", self.child.pid()))?;
            let mut names = threads
                .flatten()
                .flat_map(|it| fs::read(it.path().join("comm")));
            Ok(names.all(|name| name != b"aegis-attach\n").then_some(()))
        })
    }

    /// Stops it as an operator would, and returns its log. Fails if it had been ejected.
    pub fn stop(mut self) -> Result<String> {
        ensure!(
            self.status().is_ok_and(|status| is_in_full_force(&status)),
            "it was ejected:\n{}",
            self.child.output()?
        );
        self.child.signal(Signal::SIGINT)?;
        self.child.finish()?;
        self.child.output()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if self.child.is_running().unwrap_or(false) {
            let _ = self.child.signal(Signal::SIGINT);
            let _ = self.child.wait();
        }
        if std::thread::panicking() {
            eprintln!(
                "The daemon's log:\n{}",
                self.child.output().unwrap_or_default()
            );
        }
    }
}
