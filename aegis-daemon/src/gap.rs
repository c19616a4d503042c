//! The time between two daemons, in which a collector ran with none.
//!
//! While a daemon has a feed, it keeps touching a file. The next one finds when that stopped.

use std::fs::{self, File};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

pub struct Gap {
    path: PathBuf,
    file: Option<File>,
    /// The one before this daemon.
    pub length: Option<Duration>,
}

impl Gap {
    pub fn measure(path: PathBuf) -> Self {
        let touched = fs::metadata(&path).and_then(|file| file.modified());
        Self {
            length: touched.ok().map(|at| at.elapsed().unwrap_or_default()),
            file: File::open(&path).ok(),
            path,
        }
    }

    /// A failure costs only the next daemon's figure.
    pub fn touch(&mut self, has_feed: bool) {
        match (&self.file, has_feed) {
            (Some(file), true) => drop(file.set_modified(SystemTime::now())),
            (None, true) => self.file = File::create(&self.path).ok(),
            (Some(_), false) => {
                self.file = None;
                let _ = fs::remove_file(&self.path);
            }
            (None, false) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn there_is_a_gap_only_after_a_daemon_that_left_a_collector_behind() {
        let folder = tempfile::tempdir().unwrap();
        let start = || Gap::measure(folder.path().join("mark"));
        let mut first = start();
        assert_eq!(first.length, None);
        first.touch(true);
        let minute = Duration::from_secs(60);
        first
            .file
            .unwrap()
            .set_modified(SystemTime::now() - minute)
            .unwrap();

        let mut second = start();
        assert!((minute..2 * minute).contains(&second.length.unwrap()));
        second.touch(false);
        assert_eq!(start().length, None);
    }
}
