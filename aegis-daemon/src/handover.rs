//! Keeps a brake in force from one daemon to the next.
//!
//! A daemon pins its guard, which brakes for as long as its lease lasts. The next daemon renews that
//! lease at once, and attaches a guard of its own beside it. Once that has every collector of the old
//! one, it takes the pins. The two share only the lease, so they can be of any two releases.

use std::collections::BTreeSet;
use std::fs;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use aegis_feed::GUARD_PIN_DIR;
use aegis_guard::{Guard, Lease, pins};
use anyhow::Result;
use tracing::warn;

use crate::feeds::{Consumer, Feed, Feeds};
use crate::{storage, switch};

/// How long a brake goes on with no daemon, unless a flag asks for longer.
pub const LEASE_TIME: Duration = Duration::from_secs(30);
const RENEWAL_PERIOD: Duration = Duration::from_millis(500);
/// How long a new daemon waits for the old one's collectors to be found, or to register.
const PATIENCE: Duration = Duration::from_secs(30);
/// The processes that drain each feed in the pinned guard, as a JSON list of process ids.
const CONSUMERS_PATH: &str = "/run/aegis/consumers.json";

pub struct Handover {
    pub lease: Arc<Lease>,
    has_lapsed: Arc<AtomicBool>,
    /// The lease is renewed until this is dropped.
    _renewal: Sender<()>,
    /// The drainers of each feed of the earlier daemon's guard, while that is pinned.
    awaited: Vec<Consumer>,
    deadline: Option<Instant>,
    /// What has been pinned and written for the feeds.
    publishers: BTreeSet<PathBuf>,
    consumers: Option<Vec<u32>>,
    has_warned: bool,
}

fn folder() -> &'static Path {
    Path::new(GUARD_PIN_DIR)
}

/// Has whichever guard is pinned go inert, and detaches it.
pub fn release() -> Result<()> {
    if let Some(lease) = Lease::pinned_in(folder()) {
        lease.renew(Duration::ZERO);
    }
    pins::remove(folder())
}

/// On a thread of its own, since loading a program on a saturated host can take longer than a lease.
fn keep_renewing(
    lease: Arc<Lease>,
    time: Duration,
    has_lapsed: Arc<AtomicBool>,
) -> Result<Sender<()>> {
    lease.renew(time);
    let (sender, receiver) = mpsc::channel();
    let renew = move || {
        while receiver.recv_timeout(RENEWAL_PERIOD) == Err(RecvTimeoutError::Timeout) {
            let is_valid = lease.is_valid();
            if is_valid || switch::why_off().is_none() {
                has_lapsed.fetch_or(!is_valid, Relaxed);
                lease.renew(time);
            }
        }
    };
    let thread = std::thread::Builder::new().name("aegis-lease".into());
    thread.spawn(renew)?;
    Ok(sender)
}

impl Handover {
    /// Only the daemon that has the lock may call this.
    pub fn begin(lease_time: Duration) -> Result<Self> {
        let earlier = Lease::pinned_in(folder()).filter(Lease::is_valid);
        let pids: Vec<u32> = match earlier {
            Some(_) => serde_json::from_slice(&fs::read(CONSUMERS_PATH).unwrap_or_default())
                .unwrap_or_default(),
            None => pins::remove(folder()).map(|()| Vec::new())?,
        };
        let lease = Arc::new(earlier.map_or_else(Lease::new, Ok)?);
        let has_lapsed = Arc::<AtomicBool>::default();
        Ok(Self {
            _renewal: keep_renewing(lease.clone(), lease_time, has_lapsed.clone())?,
            lease,
            has_lapsed,
            awaited: pids.into_iter().flat_map(Consumer::of).collect(),
            deadline: None,
            publishers: BTreeSet::new(),
            consumers: None,
            has_warned: false,
        })
    }

    /// Whether an earlier daemon's brake still protects a collector that this one lacks.
    pub fn is_pending(&self) -> bool {
        !self.awaited.is_empty()
    }

    /// The consumers of those collectors.
    pub fn awaited_pids(&self) -> BTreeSet<u32> {
        self.awaited.iter().map(|consumer| consumer.pid).collect()
    }

    /// Whether the lease has run out since [`Self::take_lapse`], as when the daemon was stopped.
    pub fn has_lapsed(&self) -> bool {
        self.has_lapsed.load(Relaxed)
    }

    /// The same, and forgets it.
    pub fn take_lapse(&self) -> bool {
        self.has_lapsed.swap(false, Relaxed)
    }

    /// Pins the guard once it can take over, and with it what publishes its feeds.
    pub fn keep(&mut self, guard: &mut Guard, feeds: &Feeds) {
        if let Err(error) = self.try_keep(guard, feeds)
            && !std::mem::replace(&mut self.has_warned, true)
        {
            warn!("a restart will leave a gap: {error:#}");
        }
    }

    fn try_keep(&mut self, guard: &mut Guard, feeds: &Feeds) -> Result<()> {
        let pids = drainers_of(feeds, |_| true);
        if !guard.is_pinned() {
            let is_first = self.deadline.is_none();
            let deadline = *self.deadline.get_or_insert(Instant::now() + PATIENCE);
            if !guard.is_braking() {
                if is_first || self.is_pending() {
                    self.awaited.clear();
                    pins::remove(folder())?;
                }
                return Ok(());
            }
            self.awaited.retain(|consumer| !consumer.has_exited());
            let awaited = self.awaited.iter().map(|consumer| consumer.pid);
            let is_ready = has_all(&drainers_of(feeds, Feed::has_begun), awaited)
                && !(self.is_pending() && guard.awaits_safe_points());
            if Instant::now() < deadline && !is_ready {
                return Ok(());
            }
            self.awaited.clear();
            self.publishers.clear();
            guard.pin(folder())?;
        }
        self.pin_publishers(feeds)?;
        if self.consumers.as_ref() != Some(&pids) {
            storage::write_atomically(Path::new(CONSUMERS_PATH), &serde_json::to_vec(&pids)?)?;
            self.consumers = Some(pids);
        }
        Ok(())
    }

    /// Call it whenever a feed has gone, before another can take its slot.
    fn pin_publishers(&mut self, feeds: &Feeds) -> Result<()> {
        let mut wanted = BTreeSet::new();
        for (slot, feed) in feeds.iter() {
            for (index, object) in feed.to_pin.iter().enumerate() {
                let path = folder().join(format!("publisher-{slot:02}-{index}"));
                if !self.publishers.contains(&path) {
                    pins::pin(object.as_fd(), &path)?;
                    self.publishers.insert(path.clone());
                }
                wanted.insert(path);
            }
        }
        let pinned = std::mem::replace(&mut self.publishers, wanted);
        let mut unwanted = pinned.difference(&self.publishers);
        Ok(unwanted.try_for_each(fs::remove_file)?)
    }
}

fn drainers_of(feeds: &Feeds, is_wanted: fn(&Feed) -> bool) -> Vec<u32> {
    let wanted = feeds.iter().filter(|(_, feed)| is_wanted(feed));
    let drainers = wanted.flat_map(|(_, feed)| feed.drainers());
    drainers.map(|process| process.pid).collect()
}

/// Whether each wanted id is among `pids` at least as often.
fn has_all(pids: &[u32], wanted: impl IntoIterator<Item = u32>) -> bool {
    let mut rest = pids.to_vec();
    wanted.into_iter().all(|wanted| {
        let index = rest.iter().position(|&pid| pid == wanted);
        index.map(|index| rest.swap_remove(index)).is_some()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_consumer_with_two_feeds_is_awaited_until_it_has_both_again() {
        assert!(!has_all(&[7, 8], [7, 7]));
        assert!(has_all(&[7, 8, 7], [7, 7]) && has_all(&[], []));
    }
}
