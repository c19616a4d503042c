//! The figures that events carry and metrics export. They run on across the daemon's restarts.

use std::ffi::CStr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use aegis_feed::FeedReport;

use falco_plugin::base::{Metric, MetricLabel, MetricType, MetricValue};

/// Since the capture opened. What is not known is `None`.
#[derive(Clone, Debug, Default)]
pub struct Figures {
    pub is_protected: bool,
    pub is_flooded: bool,
    pub floods: u64,
    pub stalls: u64,
    pub hold: Duration,
    pub unprotected: Duration,
    pub fill: Option<f64>,
    pub drops: Option<u64>,
    pub events_per_s: Option<u64>,
}

/// Keeps the figures, from one report to the next.
#[derive(Default)]
pub struct Tally {
    pub figures: Figures,
    last: Option<(Instant, Option<FeedReport>)>,
}

impl Tally {
    pub fn update(&mut self, now: Instant, report: Option<&FeedReport>) {
        let (then, before) = self
            .last
            .replace((now, report.cloned()))
            .unwrap_or((now, None));
        let figures = &mut self.figures;
        let was_protected = figures.is_protected;
        figures.is_protected = report.is_some_and(|it| it.fault().is_none());
        if !(was_protected && figures.is_protected) {
            figures.unprotected += now - then;
        }
        figures.is_flooded =
            report.is_some_and(|it| it.status.flood.as_ref().is_some_and(|flood| flood.ongoing));
        figures.fill = report.map(|it| it.feed.fill);
        figures.drops = report.and_then(|it| it.feed.drops);
        figures.events_per_s = None;

        let Some(report) = report else { return };
        let Some(before) = before.filter(|_| !report.is_first) else {
            // What the daemon saw before this feed is not ours, but for a flood that goes on.
            figures.floods += u64::from(figures.is_flooded);
            return;
        };
        figures.floods += report.status.floods.saturating_sub(before.status.floods);
        figures.stalls += u64::from(report.feed.stalls.saturating_sub(before.feed.stalls));
        figures.hold += Duration::try_from_secs_f64(report.status.hold_s - before.status.hold_s)
            .unwrap_or_default();
        figures.events_per_s = rate(before.feed.events, report.feed.events, now - then);
    }
}

/// How fast a count has risen, in a second.
pub fn rate(before: Option<u64>, after: Option<u64>, time: Duration) -> Option<u64> {
    let rise = after?.checked_sub(before?)?;
    (!time.is_zero()).then(|| (rise as f64 / time.as_secs_f64()) as u64)
}

/// The most that [`Figures::metrics`] gives.
pub const MAX_METRICS: usize = 9;

impl Figures {
    pub fn metrics(&self) -> impl Iterator<Item = Metric> + use<> {
        use MetricType::{Monotonic, NonMonotonic};
        use MetricValue::{Double, U64};
        // Falco cuts `_sec` and other units out of a name, wherever they are in it.
        let all: [(&'static CStr, MetricType, Option<MetricValue>); MAX_METRICS] = [
            (
                c"protected",
                NonMonotonic,
                Some(U64(self.is_protected.into())),
            ),
            (c"flooded", NonMonotonic, Some(U64(self.is_flooded.into()))),
            (c"floods", Monotonic, Some(U64(self.floods))),
            (c"stalls", Monotonic, Some(U64(self.stalls))),
            (c"hold_s", Monotonic, Some(Double(self.hold.as_secs_f64()))),
            (
                c"unprotected_s",
                Monotonic,
                Some(Double(self.unprotected.as_secs_f64())),
            ),
            (c"fill", NonMonotonic, self.fill.map(Double)),
            (c"drops", Monotonic, self.drops.map(U64)),
            (c"events_per_s", NonMonotonic, self.events_per_s.map(U64)),
        ];
        let known = |(name, kind, value): (_, _, Option<_>)| {
            Some(MetricLabel::new(name, kind).with_value(value?))
        };
        all.into_iter().filter_map(known)
    }
}

/// Written by the capture's thread, and read by the collector's.
#[derive(Clone, Default)]
pub struct SharedFigures(Arc<Mutex<Figures>>);

impl SharedFigures {
    pub fn get(&self) -> Figures {
        self.0
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }

    pub fn set(&self, figures: Figures) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = figures;
    }
}
