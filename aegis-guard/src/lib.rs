//! Loads the guard, `bpf/guard.bpf.c`: it knows how full each feed's rings are, and who has filled them.
//!
//! It slows nobody, and needs nothing of sched_ext's. By itself it is the observer. The scheduler
//! [shares its maps](Guard::share_maps), and acts on what they say.

pub mod cpus;
mod guard;
pub mod libbpf_log;
pub mod links;
mod marks;
mod producers;
mod rings;
pub mod shared;
mod slot;
#[cfg(all(test, feature = "root-tests"))]
mod tests;

#[allow(clippy::undocumented_unsafe_blocks, unsafe_op_in_unsafe_fn)]
mod skeleton {
    include!(concat!(env!("OUT_DIR"), "/guard.skel.rs"));
}

pub use guard::{Guard, MAX_CRITICAL_CGROUPS, Role, Settings};
pub use marks::Marks;
pub use producers::NamedProducer;
pub use rings::Rings;
pub use slot::{EventCounts, FeedShape, FeedState};
