//! The operator's switch. While its file exists nothing attaches the scheduler, and its text says why.

use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::os::fd::AsFd;
use std::path::Path;

use aegis_feed::bpf::{self, MapInfo};
use aegis_feed::storage;
use aegis_feed::text::printable;
use anyhow::{Context, Result};

use crate::links::{self, OpsLink};

/// Its file.
pub const PATH: &str = "/var/lib/aegis/off";
const LONGEST_REASON_BYTES: u64 = 512;

/// Why Aegis is off, if it is.
pub fn why_off() -> Option<String> {
    fs::symlink_metadata(PATH).ok()?;
    let mut bytes = Vec::new();
    // The file counts even if it cannot be read.
    let _ =
        File::open(PATH).and_then(|file| file.take(LONGEST_REASON_BYTES).read_to_end(&mut bytes));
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

/// Lets it attach again.
pub fn turn_on() -> Result<()> {
    match fs::remove_file(PATH) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed.with_context(|| format!("cannot remove {PATH}")),
    }
}

/// Detaches the scheduler with no help from the daemon, which may be stuck.
pub fn detach() -> Result<()> {
    let is_ours = |link: &OpsLink| {
        let map = bpf::open_map(link.map_id).and_then(|map| MapInfo::of(map.as_fd()));
        map.is_ok_and(|map| map.name() == b"aegis")
    };
    let mut ours = links::ids_after(0)
        .filter_map(OpsLink::open)
        .filter(is_ours);
    ours.try_for_each(|link| link.detach())
        .context("cannot detach the scheduler")
}
