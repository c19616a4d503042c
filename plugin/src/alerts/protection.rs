//! Tells when protection is lost and restored.
//!
//! Only good news waits for the budget, so the last word is never "protected" when that is false.
//! Bad news needs no budget of its own: there is little of it between two pieces of good news.

use std::time::Instant;

use aegis_feed::FeedReport;
use aegis_feed::status::Health;

use crate::budget::Budget;
use crate::event::{Event, Kind};
use crate::figures::Figures;

/// From the best to the worst.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
enum Protection {
    #[default]
    Protected,
    Dropping,
    /// The same, because of a spared workload. That can come out only after the first drops.
    Overrun,
    Stalled,
    Unguarded,
}

/// What has been told.
#[derive(Default)]
pub struct State {
    told: Protection,
    stalls: u64,
    budget: Budget,
}

impl State {
    pub fn tell(
        &mut self,
        now: Instant,
        answer: Result<&FeedReport, &str>,
        figures: &Figures,
    ) -> Option<Event> {
        // A stall may have stopped this thread too, and be over by now.
        let has_stalled = std::mem::replace(&mut self.stalls, figures.stalls) != figures.stalls;
        let overrun_by = answer.ok().and_then(|it| it.feed.overrun_by.as_deref());
        let state = match answer.map(|report| (report.status.is_guarding(), report.feed.health)) {
            Ok((true, health)) if has_stalled || health == Health::Stalled => Protection::Stalled,
            Ok((true, Health::Healthy)) => Protection::Protected,
            Ok((true, Health::Dropping)) if overrun_by.is_some() => Protection::Overrun,
            Ok((true, Health::Dropping)) => Protection::Dropping,
            _ => Protection::Unguarded,
        };
        let kind = match state {
            Protection::Protected if self.told != state && self.budget.spend(now) => {
                Kind::Protected
            }
            _ if state <= self.told => return None,
            Protection::Stalled => Kind::Stall,
            _ => Kind::Unprotected,
        };
        self.told = state;
        let reason = answer
            .map_or_else(Some, |report| report.fault())
            .filter(|_| kind == Kind::Unprotected);
        let seconds = format!("{:.1}", figures.unprotected.as_secs_f64());
        let event = Event::new(kind)
            .text("reason", reason)
            .text("overrun_by", overrun_by)
            .figure("drops", figures.drops);
        Some(
            event
                .figure("stalls", Some(figures.stalls))
                .figure("unprotected_s", Some(seconds)),
        )
    }
}
