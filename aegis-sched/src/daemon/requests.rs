//! Answers the socket's clients.

use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use aegis_feed::protocol::{Reply, Request};
use aegis_feed::{Descriptors, Offer, Source};
use anyhow::{Result, ensure};

use super::Daemon;
use crate::feeds::{Candidate, Consumer, Origin, Rings};
use crate::server::{ClientId, Heard};

impl Daemon {
    pub(super) fn hear(&mut self, client: ClientId) {
        let reply = match self.server.hear(client) {
            Heard::Nothing => return,
            Heard::Closed => return self.hang_up(client),
            Heard::Invalid(error) => Err(error),
            Heard::Request(request, fds) => self.answer(client, request, fds),
        };
        self.set_guard();
        if self.server.reply(client, reply).is_err() {
            self.hang_up(client);
        }
    }

    /// Closes a connection, and undoes all that lasted for as long as it did.
    pub(super) fn hang_up(&mut self, client: ClientId) {
        self.server.close(client);
        self.learning
            .forget(&mut self.scheduler, &self.feeds, client);
        self.waits.forget(&mut self.scheduler, client);
        self.set_guard();
        if let Some(slot) = self.slot_of(client) {
            self.remove_feed(slot, "its adapter has disconnected");
        }
    }

    fn answer(
        &mut self,
        client: ClientId,
        request: Request,
        fds: Vec<OwnedFd>,
    ) -> Result<(Reply, Option<OwnedFd>)> {
        let (scheduler, feeds) = (&mut self.scheduler, &self.feeds);
        ensure!(
            !scheduler.is_observer || !matches!(request, Request::Record | Request::Place { .. }),
            "this needs the scheduler, and Aegis only observes; see `aegis status`"
        );
        let reply = match request {
            Request::Register {
                registration,
                descriptors,
            } => {
                let descriptors = Descriptors::from_list(&descriptors, fds)?;
                return self.register(
                    client,
                    Offer {
                        registration,
                        descriptors,
                    },
                );
            }
            Request::Record => {
                return Ok((
                    Reply::Recording,
                    Some(self.learning.record(scheduler, client)?),
                ));
            }
            Request::Status => self.fresh_status(),
            Request::Activity => Reply::Activity(self.activity()),
            Request::LoadModel { collector } => Reply::ModelLoaded {
                in_use: self.learning.load(scheduler, feeds, &collector)?,
            },
            Request::Judge { candidate } => {
                self.learning
                    .judge(scheduler, feeds, client, candidate.as_deref())?;
                Reply::Done
            }
            Request::Place { queue, wait_ns } => {
                let (process, wait) = (self.server.peer(client)?, Duration::from_nanos(wait_ns));
                self.waits.place(scheduler, client, process, queue, wait)?;
                Reply::Done
            }
            Request::Switch { on } => {
                self.attachment.switch(scheduler, on)?;
                Reply::Done
            }
            Request::LoadCalibration => {
                self.waits.load_calibration(scheduler, &self.config)?;
                self.fresh_status()
            }
        };
        Ok((reply, None))
    }

    fn register(&mut self, client: ClientId, mut offer: Offer) -> Result<(Reply, Option<OwnedFd>)> {
        offer.registration.validate()?;
        ensure!(
            self.slot_of(client).is_none(),
            "this connection has a feed already; open one for each feed"
        );
        let pidfd = match offer.descriptors.consumer.take() {
            Some(pidfd) => pidfd,
            None => self.server.peer(client)?,
        };
        let is_published = matches!(offer.registration.source, Source::Published { .. });
        // A collector that was discovered is published by this process, which keeps its own role.
        let is_foreign = |peer: &OwnedFd| !Consumer::is_this_process(peer.as_fd());
        let publisher = is_published.then(|| self.server.peer(client)).transpose()?;
        let candidate = Candidate {
            rings: Rings::of(&offer)?,
            consumer: Consumer::new(pidfd)?,
            publisher: publisher.filter(is_foreign),
            origin: Origin::Client(client),
            offer,
        };
        if let Some(slot) = self.feeds.slot_published_for(&candidate) {
            self.remove_feed(slot, "its own adapter takes over");
        }
        let feed = self.feeds.add(&mut self.scheduler, candidate)?;
        let pin = feed.pinned.path.display().to_string();
        let map = is_published.then(|| feed.pinned.as_fd().try_clone_to_owned());
        self.learning.assign(&mut self.scheduler, &self.feeds);
        self.keep_accounts();
        Ok((Reply::Registered { pin }, map.transpose()?))
    }

    fn fresh_status(&mut self) -> Reply {
        self.update_feeds();
        Reply::Status(self.status().into())
    }
}
