//! Decides which events to raise, from what the daemon says. Pure.
//!
//! An event that is over its budget is put off, not lost: the next one tells how things are by then.

mod floods;
mod protection;
#[cfg(test)]
mod tests;

use std::time::Instant;

use aegis_feed::FeedReport;

use crate::event::Event;
use crate::figures::{Figures, Tally};

/// What has been seen, and what has been told.
#[derive(Default)]
pub struct Alerts {
    tally: Tally,
    protection: protection::State,
    floods: floods::State,
}

impl Alerts {
    /// Takes the daemon's answer, or why there was none.
    pub fn hear(&mut self, now: Instant, answer: Result<&FeedReport, &str>) -> Vec<Event> {
        self.tally.update(now, answer.ok());
        let figures = &self.tally.figures;
        let mut events = self.floods.tell(now, answer.ok(), figures);
        events.extend(self.protection.tell(now, answer, figures));
        events
    }

    pub fn figures(&self) -> &Figures {
        &self.tally.figures
    }
}
