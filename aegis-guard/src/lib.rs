//! Loads the guard, `bpf/guard.bpf.c`: it knows how full each feed's rings are, and who has filled them.
//!
//! Its brake has those tasks wait, and with that off it is the observer. It needs nothing of
//! sched_ext's. The scheduler [shares its maps](Guard::share_maps), and acts on what they say.

mod brake;
pub mod cpus;
mod delays;
mod drain;
mod guard;
mod hooks;
mod lease;
pub mod libbpf_log;
pub mod links;
mod marks;
pub mod pins;
mod producers;
mod rings;
mod safe_points;
pub mod shared;
mod slot;
#[cfg(all(test, feature = "root-tests"))]
mod tests;

#[allow(clippy::undocumented_unsafe_blocks, unsafe_op_in_unsafe_fn)]
mod skeleton {
    include!(concat!(env!("OUT_DIR"), "/guard.skel.rs"));
}

pub use delays::Delays;
pub use guard::{Guard, MAX_CRITICAL_CGROUPS, MAX_SPARED_CGROUPS, Role, Settings};
pub use lease::Lease;
pub use marks::Marks;
pub use producers::NamedProducer;
pub use rings::Rings;
pub use safe_points::SafePoint;
pub use slot::{EventCounts, FeedShape, FeedState};
