//! Starts the daemon again after a crash or an upgrade.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use super::Starter;

const SHORTEST_BACKOFF: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF: Duration = Duration::from_secs(60);
/// After this long with no start, the back-off is over.
const GOOD_RUN: Duration = Duration::from_secs(600);

#[derive(Debug)]
pub(crate) struct Reviver {
    starter: Starter,
    /// Of the program, when a daemon last started.
    identity: Option<(u64, i64)>,
    backoff: Duration,
    due: Instant,
}

fn identity(starter: &Starter) -> Option<(u64, i64)> {
    let file = starter.program().ok()?.metadata().ok()?;
    Some((file.ino(), file.mtime()))
}

impl Reviver {
    pub fn new(starter: Starter) -> Self {
        Self {
            identity: identity(&starter),
            starter,
            backoff: SHORTEST_BACKOFF,
            due: Instant::now(),
        }
    }

    /// For when nothing listens on the socket. Returns whether it has started a daemon.
    pub fn revive(&mut self, socket: &Path) -> bool {
        let Some(overdue) = Instant::now().checked_duration_since(self.due) else {
            return false;
        };
        if overdue >= GOOD_RUN {
            self.backoff = SHORTEST_BACKOFF;
        }
        let identity = identity(&self.starter);
        // A daemon that is told to stop removes its socket.
        if !socket.exists() && identity == self.identity {
            self.due = Instant::now() + SHORTEST_BACKOFF;
            return false;
        }
        let has_started = self.starter.start().is_ok();
        if has_started {
            self.identity = identity;
        }
        self.due = Instant::now() + self.backoff;
        self.backoff = LONGEST_BACKOFF.min(self.backoff * 2);
        has_started
    }
}
