//! Starts each kind of collector.

use std::process::Command;

use anyhow::Result;

use super::Collector;
use crate::child::Child;

/// The size of each ring, unless a test says otherwise.
pub const RING_BYTES: u32 = 1 << 20;
/// Falco's default, and the size that the paper used.
pub const PAPER_RING_BYTES: u32 = 8 << 20;

/// Where the guest has the real eAudit, if it has.
pub const EAUDIT_HOME: &str = "/job/eaudit";

impl Collector {
    /// `sinsp-example`'s filter for canaries.
    pub const CANARIES: &str = "evt.type=openat and evt.dir=< and fd.name contains /canary-";

    /// The real collector. It captures every system call, and prints each canary that is opened.
    pub fn sinsp() -> Result<Self> {
        Self::sinsp_shaped(RING_BYTES, 0)
    }

    /// The same, with rings of any size, and so many rules that match nothing, which slow it down.
    pub fn sinsp_shaped(ring_bytes: u32, rules: u32) -> Result<Self> {
        let rules: String = (0..rules)
            .map(|rule| format!(" or proc.name contains no-{rule}"))
            .collect();
        let mut words = Self::sinsp_words(&format!("({}){rules}", Self::CANARIES), "%fd.name");
        words
            .iter_mut()
            .filter(|word| **word == RING_BYTES.to_string())
            .for_each(|word| *word = ring_bytes.to_string());
        let mut collector = Self::start_sinsp(Command::new("env").args(words))?;
        collector.prints_canaries = true;
        Ok(collector)
    }

    /// The command line of the real collector, printing the events that match a filter.
    pub fn sinsp_words(filter: &str, format: &str) -> Vec<String> {
        let ring_bytes = RING_BYTES.to_string();
        let words = [
            "sinsp-example",
            "-m",
            "-a",
            "-d",
            &ring_bytes,
            "-f",
            filter,
            "-o",
            format,
        ];
        words.map(String::from).into()
    }

    /// The real collector, printing the events that match a filter.
    pub fn sinsp_with(filter: &str, format: &str) -> Result<Self> {
        let mut command = Command::new("env");
        Self::start_sinsp(command.args(Self::sinsp_words(filter, format)))
    }

    /// Any command that runs the real collector.
    pub fn start_sinsp(command: &mut Command) -> Result<Self> {
        // It prints that line first, and attaches its probes after.
        Self::start(command, "-- Start capture")?.capturing()
    }

    /// The real eAudit, from the folder that `AEGIS_TEST_EAUDIT` named, with a ring of 1 MiB.
    pub fn eaudit(capture: &str) -> Result<Self> {
        let mut launcher = Command::new("eaudit");
        Self::start_eaudit(
            launcher.arg("--with-aegis").env("EAUDIT_HOME", EAUDIT_HOME),
            capture,
        )
    }

    /// The same, without the launcher, so that no daemon starts.
    pub(crate) fn eaudit_alone(capture: &str) -> Result<Self> {
        Self::start_eaudit(
            Command::new(format!("{EAUDIT_HOME}/ecapd")).current_dir(EAUDIT_HOME),
            capture,
        )
    }

    fn start_eaudit(command: &mut Command, capture: &str) -> Result<Self> {
        // BCC compiles against Debian 13's own headers: the guest's kernel has none.
        let link = "[ -e $(uname -r) ] || ln -s $(ls | head -n 1) $(uname -r)";
        Child::spawn(
            Command::new("sh")
                .args(["-c", link])
                .current_dir("/lib/modules"),
        )?
        .finish()?;
        Self::start(
            command.args(["-r", "1", "-m", "@", "-c", capture]),
            "Logprinter:",
        )
    }

    /// The stand-in, with the flags of `aegis-rig standin`.
    pub fn standin(flags: &[&str]) -> Result<Self> {
        Self::start(
            Command::new("aegis-rig").arg("standin").args(flags),
            "ready",
        )
    }

    /// Any command that becomes a collector, and then prints `ready`.
    pub fn start(command: &mut Command, ready: &str) -> Result<Self> {
        let mut child = Child::spawn(command)?;
        child.wait_for_output(ready)?;
        Self::of(child)
    }
}
