//! Keeps eAudit registered with the daemon, and says when it is not.

use std::env;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::OnceLock;

use aegis_feed::{Adapter, FeedReport, Link, Offer, Process, SOCKET_PATH, host};
use aegis_launch::{Launcher, Program};
use eaudit_adapter::Eaudit;

use crate::{family, say};

/// A pidfd of eAudit's consumer, once it has made its maps.
pub static CONSUMER: OnceLock<OwnedFd> = OnceLock::new();

/// The launcher's tie to the daemon.
pub struct Protection {
    link: Link,
    offer: Option<Offer>,
    /// What was last said: whether eAudit is protected.
    said: Option<bool>,
}

/// eAudit makes its maps before it loads its probes, so this is in time for its first event.
fn find_offer() -> Option<Offer> {
    family::descendants().into_iter().find_map(|member| {
        let mut offer = Eaudit
            .recognise(&Process::inspect(member.pid).ok()?)
            .ok()??;
        offer.descriptors.consumer = Some(member.pidfd.try_clone().ok()?);
        CONSUMER.get_or_init(|| member.pidfd);
        Some(offer)
    })
}

impl Protection {
    /// Returns once a daemon is running, or it has said why none is.
    pub fn open() -> Self {
        let mut link = Link::new(SOCKET_PATH);
        let launcher = Launcher::new(Program::Installed(env::current_exe().ok()));
        let outcome = link.open(None, Some(Box::new(launcher)));
        let mut protection = Self {
            link,
            offer: None,
            said: None,
        };
        protection.report(outcome);
        protection
    }

    /// Goes on for as long as the launcher does.
    pub fn keep(mut self) -> ! {
        loop {
            self.offer = self.offer.take().or_else(find_offer);
            let outcome = self.link.keep(self.offer.as_ref());
            self.report(outcome);
            std::thread::sleep(Link::PERIOD);
        }
    }

    fn report(&mut self, outcome: Result<Option<FeedReport>, String>) {
        let Some(outcome) = outcome.transpose() else {
            return;
        };
        let fault = outcome.map_or_else(Some, |report| report.fault().map(Into::into));
        let has_ended = CONSUMER
            .get()
            .is_some_and(|consumer| host::has_exited(consumer.as_fd()));
        if !has_ended && self.said.replace(fault.is_none()) != Some(fault.is_none()) {
            match fault {
                None => say("Aegis is protecting this capture"),
                Some(reason) => say(format_args!("this capture is NOT protected: {reason}")),
            }
        }
    }
}
