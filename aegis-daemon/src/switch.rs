//! The operator's switch. While the file that it writes exists nothing is attached, and its text says why.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use aegis_feed::text::printable;
use anyhow::{Context, Result};

use crate::{handover, priority, storage, trust};

/// Its file.
pub const PATH: &str = "/var/lib/aegis/off";
const LONGEST_REASON_BYTES: usize = 512;

/// Whether its file exists, but does not count, since anyone who is root could have written it.
pub fn is_ignored() -> bool {
    fs::symlink_metadata(PATH).is_ok() && why_off().is_none()
}

/// Why Aegis is off, if it is.
pub fn why_off() -> Option<String> {
    fs::symlink_metadata(PATH).ok()?;
    let mut bytes = match trust::read(Path::new(PATH)) {
        Err(_) if trust::is_required() => return None,
        read => read.unwrap_or_default(),
    };
    bytes.truncate(LONGEST_REASON_BYTES);
    let reason = printable(String::from_utf8_lossy(&bytes).trim());
    Some(if reason.is_empty() {
        format!("{PATH} exists")
    } else {
        reason
    })
}

/// Keeps Aegis off through restarts and reboots.
pub fn turn_off(reason: &str) -> Result<()> {
    Ok(storage::write_atomically(
        Path::new(PATH),
        format!("{reason}\n").as_bytes(),
    )?)
}

/// Detaches the brake and the scheduler, and puts back every priority, with no help from a daemon.
pub fn detach() -> Result<()> {
    let outcomes = [
        handover::release(),
        aegis_sched::detach_from_outside(),
        priority::restore(),
    ];
    outcomes.into_iter().collect()
}

/// Lets it attach again.
pub fn turn_on() -> Result<()> {
    match fs::remove_file(PATH) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed.with_context(|| format!("cannot remove {PATH}")),
    }
}
