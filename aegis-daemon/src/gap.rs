//! The time between two daemons, in which a collector ran with none.
//!
//! While a daemon has a feed, it keeps touching a file. The next one finds when that stopped.
//! The file's time counts from the boot, so a step of the clock changes no gap.

use std::fs::{self, File};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use aegis_feed::format;

fn now() -> SystemTime {
    SystemTime::UNIX_EPOCH + format::now()
}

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
            length: touched.ok().and_then(|at| now().duration_since(at).ok()),
            file: File::open(&path).ok(),
            path,
        }
    }

    /// A failure costs only the next daemon's figure.
    pub fn touch(&mut self, has_feed: bool) {
        if has_feed {
            self.file = self.file.take().or_else(|| File::create(&self.path).ok());
            let _ = self.file.as_ref().map(|file| file.set_modified(now()));
        } else if self.file.take().is_some() {
            let _ = fs::remove_file(&self.path);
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
        let (file, gap) = (first.file.unwrap(), Duration::from_secs(5));
        let touched = file.metadata().unwrap().modified().unwrap();
        file.set_modified(touched - gap).unwrap();

        let mut second = start();
        assert!((gap..12 * gap).contains(&second.length.unwrap()));
        second.touch(false);
        assert_eq!(start().length, None);
    }
}
