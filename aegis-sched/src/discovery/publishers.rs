//! Keeps the feeds of discovered collectors whose buffers an adapter has to publish.
//!
//! Each registers over the daemon's socket, as a third party's would. So loading and unloading an
//! adapter's programs, which waits for RCU, never delays the daemon's main thread.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use aegis_feed::status::FeedStatus;
use aegis_feed::{
    Buffers, Client, ClientError, Descriptors, Offer, Publisher, Registration, SOCKET_PATH,
};
use anyhow::{Error, Result};
use tracing::warn;

use crate::feeds::Consumer;

/// How long after a failure a collector is tried again.
const RETRY_TIME: Duration = Duration::from_secs(25);

/// The fields are dropped in this order, so no feed outlasts its publisher.
struct Published {
    feed: Option<(Client, Registration)>,
    publisher: Box<dyn Publisher>,
    consumer: Consumer,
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
}

impl Published {
    /// Registers the buffers as they are now. Returns whether there is still any to publish.
    fn keep(&mut self) -> Result<bool> {
        if self.consumer.has_exited() {
            return Ok(false);
        }
        let wanted = match self.publisher.buffers()? {
            Buffers::Ready(registration) => Some(registration),
            Buffers::NotReady => None,
            Buffers::Closed => return Ok(false),
        };
        self.feed.take_if(|(client, registered)| {
            client.has_hung_up() || Some(&*registered) != wanted.as_ref()
        });
        if let (None, Some(registration)) = (&self.feed, wanted) {
            let descriptors = Descriptors {
                consumer: Some(self.consumer.as_fd().try_clone_to_owned()?),
                ..Descriptors::default()
            };
            let offer = Offer {
                registration,
                descriptors,
            };
            let client = Client::connect(SOCKET_PATH)?;
            // The collector's plugin may have registered, before this or meanwhile.
            let count = || -> Result<usize> {
                let is_its = |feed: &&FeedStatus| {
                    feed.pid == self.consumer.pid && feed.name == offer.registration.name
                };
                Ok(client.status()?.feeds.iter().filter(is_its).count())
            };
            if count()? > 0 {
                return Ok(false);
            }
            let registered = client.register(&offer)?;
            if count()? > 1 {
                return Ok(false);
            }
            self.publisher.publish(registered)?;
            self.feed = Some((client, offer.registration));
        }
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
        self.all.push(Published {
            feed: None,
            publisher,
            consumer,
        });
    }

    /// Says why a collector is not protected, once for each cause.
    pub fn fail(&mut self, consumer: Consumer, error: &Error) {
        let is_stopping = matches!(
            error.downcast_ref(),
            Some(ClientError::Closed | ClientError::NotRunning(_))
        );
        if consumer.has_exited() || is_stopping {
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
    pub fn keep(&mut self) {
        self.failures.retain(|one| !one.consumer.has_exited());
        for mut one in std::mem::take(&mut self.all) {
            match one.keep() {
                Ok(true) => self.all.push(one),
                Ok(false) => {}
                Err(error) => self.fail(one.consumer, &error),
            }
        }
    }
}
