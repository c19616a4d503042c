//! Starts the daemon, and again after a crash or an upgrade.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use aegis_feed::{Launch, NotLaunched};

use crate::{Program, confinement, start};

const SHORTEST_BACKOFF: Duration = Duration::from_secs(1);
const LONGEST_BACKOFF: Duration = Duration::from_secs(60);
/// After this long with no start, the back-off is over.
const GOOD_RUN: Duration = Duration::from_secs(600);

/// Starts daemons for one collector.
#[derive(Debug)]
pub struct Launcher {
    program: Program,
    /// Of the program, when a daemon last started.
    identity: Option<(u64, i64)>,
    backoff: Duration,
    due: Instant,
}

fn identity(program: &Program) -> Option<(u64, i64)> {
    let file = program.path().ok()?.metadata().ok()?;
    Some((file.ino(), file.mtime()))
}

impl Launcher {
    /// Starts nothing yet.
    pub fn new(program: Program) -> Self {
        Self {
            identity: identity(&program),
            program,
            backoff: SHORTEST_BACKOFF,
            due: Instant::now(),
        }
    }
}

impl Launch for Launcher {
    fn start(&mut self) -> Result<(), NotLaunched> {
        if let Some(obstacle) = confinement::obstacle() {
            return Err(NotLaunched::Impossible(format!(
                "Aegis is not running, and this process {obstacle}, so it cannot start it; \
                 on the host, run `systemctl enable --now aegis.socket`, or `aegis run`"
            )));
        }
        start::launch(&self.program.path()?)
    }

    fn restart(&mut self, socket: &Path) -> bool {
        let Some(overdue) = Instant::now().checked_duration_since(self.due) else {
            return false;
        };
        if overdue >= GOOD_RUN {
            self.backoff = SHORTEST_BACKOFF;
        }
        let identity = identity(&self.program);
        // A daemon that is told to stop removes its socket.
        if !socket.exists() && identity == self.identity {
            self.due = Instant::now() + SHORTEST_BACKOFF;
            return false;
        }
        let has_started = self.start().is_ok();
        if has_started {
            self.identity = identity;
        }
        self.due = Instant::now() + self.backoff;
        self.backoff = LONGEST_BACKOFF.min(self.backoff * 2);
        has_started
    }
}
