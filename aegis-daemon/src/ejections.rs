//! What follows from the kernel's ejecting the scheduler: its dump is kept, and Aegis backs off.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use aegis_sched::Exit;
use anyhow::Result;

use crate::storage;

const FOLDER: &str = "/var/lib/aegis/ejections";
const MOST_DUMPS: usize = 100;
/// After so many ejections in this time, the scheduler is retired.
const MOST_EJECTIONS: usize = 3;
const WINDOW: Duration = Duration::from_secs(600);
const SHORTEST_BACKOFF: Duration = Duration::from_secs(1);

/// The recent ones.
#[derive(Default)]
pub struct Ejections(Vec<Instant>);

impl Ejections {
    /// Returns how long to wait before attaching again, or `None` to retire it.
    pub fn add(&mut self, now: Instant) -> Option<Duration> {
        self.0.retain(|&at| now - at < WINDOW);
        self.0.push(now);
        if self.0.len() >= MOST_EJECTIONS {
            self.0.clear();
            return None;
        }
        Some(SHORTEST_BACKOFF * 5u32.pow(self.0.len() as u32 - 1))
    }
}

fn keep_in(folder: &Path, now: SystemTime, exit: &Exit) -> Result<PathBuf> {
    let path = folder.join(format!("{}.txt", humantime::format_rfc3339_millis(now)));
    storage::write_atomically(
        &path,
        format!("{}\n\n{}\n", exit.reason, exit.dump).as_bytes(),
    )?;
    let mut dumps: Vec<_> = fs::read_dir(folder)?
        .flatten()
        .map(|entry| entry.path())
        .collect();
    dumps.retain(|path| path.extension().is_some_and(|it| it == "txt"));
    dumps.sort();
    dumps
        .iter()
        .rev()
        .skip(MOST_DUMPS)
        .try_for_each(fs::remove_file)?;
    Ok(path)
}

/// Writes the kernel's dump to a file of its own, and returns where.
pub fn keep_dump(exit: &Exit) -> Result<PathBuf> {
    keep_in(Path::new(FOLDER), SystemTime::now(), exit)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_third_ejection_in_ten_minutes_is_the_last_and_older_ones_do_not_count() {
        let (mut ejections, began) = (Ejections::default(), Instant::now());
        let waits = [0, 300, 601, 700, 701].map(|s| {
            ejections
                .add(began + Duration::from_secs(s))
                .map(|wait| wait.as_secs())
        });
        assert_eq!(waits, [Some(1), Some(5), Some(5), None, Some(1)]);
    }

    #[test]
    fn only_the_latest_dumps_are_kept() {
        let folder = tempfile::tempdir().unwrap();
        let exit = Exit {
            is_sysrq: false,
            reason: "stall".into(),
            dump: "CPU 0".into(),
        };
        let keep = |s| {
            keep_in(
                folder.path(),
                SystemTime::UNIX_EPOCH + Duration::from_secs(s),
                &exit,
            )
            .unwrap()
        };
        let paths: Vec<_> = (0..=MOST_DUMPS as u64).map(keep).collect();
        assert!(!paths[0].exists());
        assert_eq!(fs::read_to_string(&paths[1]).unwrap(), "stall\n\nCPU 0\n");
    }
}
