//! Acts on what discovery has found.

use std::os::fd::AsFd;
use std::sync::Arc;

use aegis_feed::Registered;
use aegis_feed::format::MappedFeed;
use anyhow::Result;
use tracing::warn;

use super::Daemon;
use crate::discovery::{Granted, Message};
use crate::feeds::Candidate;

impl Daemon {
    pub(super) fn hear_discovery(&mut self) -> Result<()> {
        let Some(discovery) = &mut self.discovery else {
            return Ok(());
        };
        match discovery.take()? {
            Message::Found(candidate) => self.adopt(candidate),
            // A thread that has stopped is noticed in the next `take`.
            Message::Publish(candidate, reply) => drop(reply.send(self.grant(candidate))),
            Message::Withdrawn(origin) => {
                if let Some(slot) = self.feeds.slot_from(origin) {
                    self.remove_feed(slot, "its buffers have changed or gone");
                }
            }
        }
        Ok(())
    }

    fn adopt(&mut self, candidate: Candidate) {
        if self.feeds.slot_with(&candidate.rings).is_some() {
            return;
        }
        let (origin, pid) = (candidate.origin, candidate.consumer.pid);
        let name = candidate.offer.registration.name.clone();
        if let Err(error) = self.add_feed(candidate)
            && !self.refused.contains(&origin)
        {
            warn!("cannot protect {name} (pid {pid}): {error:#}");
            self.refused.push(origin);
        }
    }

    fn grant(&mut self, candidate: Candidate) -> Result<Option<Granted>> {
        if self.feeds.twin_of(&candidate).is_some() {
            return Ok(None);
        }
        let slot = self.add_feed(candidate)?;
        let feed = &self.feeds[slot];
        Ok(Some(Granted {
            registered: Registered {
                pin: feed.pinned.path.clone(),
                feed: Some(MappedFeed::new(feed.pinned.as_fd())?),
            },
            lifetime: Arc::downgrade(&feed.lifetime),
        }))
    }
}
