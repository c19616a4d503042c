//! CPU hotplug in the guest.

use std::process::Command;
use std::time::Duration;

use anyhow::Result;

use crate::Child;

/// Takes a CPU off line and brings it back, with a pause before each step.
pub fn hotplug(cpu: u32, pause: Duration) -> Result<()> {
    for state in ["-d", "-e"] {
        std::thread::sleep(pause);
        Child::spawn(Command::new("chcpu").args([state, &cpu.to_string()]))?.finish()?;
    }
    Ok(())
}
