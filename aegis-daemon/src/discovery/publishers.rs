//! Keeps the feeds of discovered collectors whose buffers an adapter has to publish.
//!
//! Loading and unloading an adapter's programs waits for RCU, so it is done here, and never delays
//! the daemon's main thread.

use std::os::fd::BorrowedFd;
use std::sync::{Weak, mpsc};
use std::time::{Duration, Instant};

use aegis_feed::{Buffers, Descriptors, Offer, Publisher, Registration};
use aegis_guard::Rings;
use anyhow::{Error, Result};
use tracing::warn;

use super::{Message, Outbox};
use crate::feeds::{Candidate, Consumer, Origin};

/// How long after a failure a collector is tried again.
const RETRY_TIME: Duration = Duration::from_secs(25);

/// A publisher's feed, which is withdrawn when this is dropped.
struct Claim {
    registration: Registration,
    lifetime: Weak<()>,
    origin: Origin,
    daemon: Outbox,
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.daemon.send(Message::Withdrawn(self.origin));
    }
}

/// The fields are dropped in this order, so no feed outlasts its publisher.
struct Published {
    feed: Option<Claim>,
    publisher: Box<dyn Publisher>,
    consumer: Consumer,
    origin: Origin,
}

struct Failure {
    consumer: Consumer,
    cause: String,
    at: Instant,
}

#[derive(Default)]
pub struct Publishers {
    all: Vec<Published>,
    failures: Vec<Failure>,
    added: u64,
}

impl Published {
    /// Registers the buffers as they are now. Returns whether there is still any to publish.
    fn keep(&mut self, daemon: &Outbox) -> Result<bool> {
        if self.consumer.has_exited() {
            return Ok(false);
        }
        let wanted = match self.publisher.buffers()? {
            Buffers::Ready(registration) => Some(registration),
            Buffers::NotReady => None,
            Buffers::Closed => return Ok(false),
        };
        self.feed.take_if(|claim| {
            claim.lifetime.strong_count() == 0 || Some(&claim.registration) != wanted.as_ref()
        });
        match wanted.filter(|_| self.feed.is_none()) {
            Some(registration) => self.claim(registration, daemon),
            None => Ok(true),
        }
    }

    /// Returns false if the collector's plugin has registered it, or the daemon is stopping.
    fn claim(&mut self, registration: Registration, daemon: &Outbox) -> Result<bool> {
        registration.validate()?;
        let offer = Offer {
            registration: registration.clone(),
            descriptors: Descriptors::default(),
        };
        let to_pin = self.publisher.to_pin();
        let to_pin = to_pin.iter().map(BorrowedFd::try_clone_to_owned);
        let event_counts = self.publisher.event_counts();
        let candidate = Candidate {
            event_counts: event_counts.map(|it| it.try_clone_to_owned()).transpose()?,
            to_pin: to_pin.collect::<Result<_, _>>()?,
            rings: Rings::of(&offer)?,
            consumer: self.consumer.try_clone()?,
            helper: self.publisher.helper().map(Consumer::of).transpose()?,
            origin: self.origin,
            offer,
        };
        let (reply, answer) = mpsc::channel();
        daemon.send(Message::Publish(candidate, reply));
        let Some(granted) = answer.recv().unwrap_or(Ok(None))? else {
            return Ok(false);
        };
        self.feed = Some(Claim {
            registration,
            lifetime: granted.lifetime,
            origin: self.origin,
            daemon: daemon.clone(),
        });
        self.publisher.publish(granted.registered)?;
        Ok(true)
    }
}

impl Publishers {
    /// Whether a process has a publisher, or has only just failed to get one.
    pub fn is_settled(&self, pid: u32) -> bool {
        let is_recent =
            |failure: &Failure| failure.consumer.pid == pid && failure.at.elapsed() < RETRY_TIME;
        self.all.iter().any(|one| one.consumer.pid == pid) || self.failures.iter().any(is_recent)
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// Whether a collector has yet to set its buffers up.
    pub fn is_waiting(&self) -> bool {
        self.all.iter().any(|one| one.feed.is_none())
    }

    pub fn add(&mut self, consumer: Consumer, publisher: Box<dyn Publisher>) {
        self.added += 1;
        self.all.push(Published {
            origin: Origin::Publisher(self.added),
            feed: None,
            publisher,
            consumer,
        });
    }

    /// Says why a collector is not protected, once for each cause.
    pub fn fail(&mut self, consumer: Consumer, error: &Error) {
        if consumer.has_exited() {
            return;
        }
        let (pid, cause) = (consumer.pid, format!("{error:#}"));
        let earlier = self
            .failures
            .extract_if(.., |one| one.consumer.pid == pid)
            .last();
        if earlier.is_none_or(|earlier| earlier.cause != cause) {
            let name = std::fs::read(format!("/proc/{pid}/comm")).unwrap_or_default();
            warn!(
                "cannot protect {} (pid {pid}): {cause}",
                aegis_feed::text::feed_name(&name)
            );
        }
        self.failures.push(Failure {
            consumer,
            cause,
            at: Instant::now(),
        });
    }

    /// Follows each collector's buffers, and lets go of those that have closed.
    pub fn keep(&mut self, daemon: &Outbox) {
        self.failures.retain(|one| !one.consumer.has_exited());
        for mut one in std::mem::take(&mut self.all) {
            match one.keep(daemon) {
                Ok(true) => self.all.push(one),
                Ok(false) => {}
                Err(error) => self.fail(one.consumer, &error),
            }
        }
    }
}
