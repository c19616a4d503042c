//! The record on disk, from which `aegis report` answers: `docs/report.md`.
//!
//! It says only what a daemon saw. Time that no entry covers is a gap, so an entry that is lost can
//! make a verdict worse and never better.

mod backlog;
mod builder;
mod entry;
mod losses;
mod store;
mod writer;

use std::time::{SystemTime, UNIX_EPOCH};

pub use crate::backlog::{Forecast, Slowing};
pub use entry::{BacklogFact, Cause, Entry, Epoch, Fact, FeedFact, FloodFact};
pub use losses::{Losses, has_fallen, lost_between};
pub use store::{Contents, read};
pub(crate) use writer::RecordWriter;

/// Where it is kept.
pub const DIR: &str = "/var/lib/aegis/record";

/// The record's clock: milliseconds since 1970.
pub fn now_ms() -> u64 {
    let since_1970 = SystemTime::now().duration_since(UNIX_EPOCH);
    since_1970.map_or(0, |time| time.as_millis() as u64)
}
