//! Answers the socket's clients.

use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use aegis_feed::protocol::{Reply, Request};
use aegis_feed::{Descriptors, Offer, Source};
use aegis_guard::Rings;
use anyhow::{Result, ensure};

use super::Daemon;
use crate::feeds::{Candidate, Consumer, Origin};
use crate::server::{ClientId, Heard};

impl Daemon {
    pub(super) fn hear(&mut self, client: ClientId) {
        let reply = match self.server.hear(client) {
            Heard::Nothing => return,
            Heard::Closed => return self.hang_up(client),
            Heard::Invalid(error) => Err(error),
            Heard::Request(request, fds) => self.answer(client, *request, fds),
        };
        self.follow_measuring();
        if self.server.reply(client, reply).is_err() {
            self.hang_up(client);
        }
    }

    /// Closes a connection, and undoes all that lasted for as long as it did.
    pub(super) fn hang_up(&mut self, client: ClientId) {
        self.server.close(client);
        if let Ok(scheduler) = &mut self.programs.scheduler {
            self.learning.forget(scheduler, &self.feeds, client);
            self.waits.forget(scheduler, client);
        }
        self.follow_measuring();
        if let Some(slot) = self.feeds.slot_from(Origin::Client(client)) {
            self.remove_feed(slot, "its adapter has disconnected");
        }
    }

    fn answer(
        &mut self,
        client: ClientId,
        request: Request,
        fds: Vec<OwnedFd>,
    ) -> Result<(Reply, Option<OwnedFd>)> {
        if !matches!(
            request,
            Request::Status | Request::Activity | Request::Register { .. }
        ) {
            self.server.ensure_admin(client)?;
        }
        let (programs, feeds) = (&mut self.programs, &self.feeds);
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
                    Some(self.learning.record(programs.scheduler()?, client)?),
                ));
            }
            Request::Status => self.fresh_status(),
            Request::Activity => {
                self.update_feeds();
                Reply::Activity(self.activity())
            }
            Request::LoadModel { collector } => Reply::ModelLoaded {
                in_use: self
                    .learning
                    .load(programs.scheduler.as_mut().ok(), feeds, &collector)?,
            },
            Request::Judge { candidate } => {
                self.learning
                    .judge(programs.scheduler()?, feeds, client, candidate.as_deref())?;
                Reply::Done
            }
            Request::Place { queue, wait_ns } => {
                let (process, wait) = (self.server.peer(client)?, Duration::from_nanos(wait_ns));
                self.waits
                    .place(programs.scheduler()?, client, process, queue, wait)?;
                Reply::Done
            }
            Request::Reload => self.reload().map(|()| Reply::Done)?,
            Request::Switch { on } => {
                self.attachment.switch(programs, on)?;
                Reply::Done
            }
            Request::LoadCalibration => {
                self.waits.load_calibration(&self.config)?;
                if let Ok(scheduler) = &mut programs.scheduler {
                    self.waits.apply(scheduler);
                }
                self.fresh_status()
            }
        };
        Ok((reply, None))
    }

    fn register(&mut self, client: ClientId, mut offer: Offer) -> Result<(Reply, Option<OwnedFd>)> {
        offer.registration.validate()?;
        ensure!(
            self.feeds.slot_from(Origin::Client(client)).is_none(),
            "this connection has a feed already; open one for each feed"
        );
        let pidfd = match offer.descriptors.consumer.take() {
            Some(pidfd) => pidfd,
            None => self.server.peer(client)?,
        };
        let is_published = matches!(offer.registration.source, Source::Published { .. });
        let candidate = Candidate {
            rings: Rings::of(&offer)?,
            consumer: Consumer::new(pidfd)?,
            helper: is_published
                .then(|| Consumer::new(self.server.peer(client)?))
                .transpose()?,
            to_pin: Vec::new(),
            event_counts: None,
            origin: Origin::Client(client),
            offer,
        };
        if let Some((slot, Origin::Publisher(_))) = self.feeds.twin_of(&candidate) {
            self.remove_feed(slot, "its own adapter takes over");
        }
        let slot = self.add_feed(candidate)?;
        let pinned = &self.feeds[slot].pinned;
        let pin = pinned.path.display().to_string();
        let map = is_published.then(|| pinned.as_fd().try_clone_to_owned());
        Ok((Reply::Registered { pin }, map.transpose()?))
    }

    fn fresh_status(&mut self) -> Reply {
        self.update_feeds();
        Reply::Status(self.status().into())
    }
}
