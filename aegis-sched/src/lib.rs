//! Loads the sched_ext scheduler, `bpf/sched/scheduler.bpf.c`, which shares the guard's maps.

mod figures;
mod kernel_btf;
mod learning;
mod links;
mod requeue;
mod scheduler;
mod settings;
mod topology;
mod weights;

#[allow(clippy::undocumented_unsafe_blocks, unsafe_op_in_unsafe_fn)]
mod skeleton {
    include!(concat!(env!("OUT_DIR"), "/scheduler.skel.rs"));
}

pub use kernel_btf::has_malformed_btf;
pub use learning::MAX_MODELS;
pub use scheduler::{Exit, NAME, Scheduler, detach_from_outside};
pub use settings::{MAX_QUEUES, Policy, Settings};
