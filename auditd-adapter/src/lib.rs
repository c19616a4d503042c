//! Finds auditd, and publishes the kernel's audit backlog. It only reads: the audit socket stays
//! auditd's, and no setting changes.

mod backlog;
mod netlink;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use aegis_feed::{Adapter, Process, Publisher};

/// How often to list the audit sockets. Asking who auditd is costs the kernel a thread.
const LIST_PERIOD: Duration = Duration::from_secs(2);
/// An auditd claims the backlog within this long of opening its socket.
const START_TIME: Duration = Duration::from_secs(20);

/// The adapter for auditd, or whatever other process the kernel sends its audit records to.
#[derive(Default)]
pub struct Auditd {
    /// As the kernel last gave it, or 0.
    pid: Arc<AtomicU32>,
    sockets: Vec<u64>,
    listed_at: Option<Instant>,
    sockets_changed_at: Option<Instant>,
}

impl Adapter for Auditd {
    fn has_news(&mut self) -> bool {
        if self.listed_at.is_some_and(|at| at.elapsed() < LIST_PERIOD) {
            return false;
        }
        self.listed_at = Some(Instant::now());
        let sockets = netlink::sockets();
        if sockets != self.sockets {
            (self.sockets, self.sockets_changed_at) = (sockets, self.listed_at);
        }
        if self
            .sockets_changed_at
            .is_none_or(|at| at.elapsed() > START_TIME)
        {
            return false;
        }
        netlink::auditd_pid().is_ok_and(|pid| self.pid.swap(pid, Relaxed) != pid && pid != 0)
    }

    fn publisher(&self, process: &Process) -> io::Result<Option<Box<dyn Publisher>>> {
        if process.pid != self.pid.load(Relaxed) {
            return Ok(None);
        }
        Ok(Some(Box::new(backlog::Backlog::open(
            process.pid,
            self.pid.clone(),
        )?)))
    }
}
