//! What tests, the demo and benchmarks run inside the guest: floods, collectors, and the daemon.
//!
//! Loss is judged from the collector's own maps and output, never from what Aegis says.

pub mod attaching;
pub mod bench;
mod cgroup;
mod child;
mod collector;
mod compute;
pub mod costs;
mod daemon;
pub mod demo;
pub mod flood;
mod host;
mod hotplug;
mod kernel_log;
pub mod logger;
pub mod models;
mod no_calls;
pub mod paper;
pub mod real_cores;
pub mod recording;
mod ring;
pub mod services;
pub mod soak;
pub mod standin;
pub mod standin_eaudit;
pub mod sustained;
mod trial;
mod wait;
pub mod workloads;
pub mod worst_case;

pub use cgroup::Cgroup;
pub use child::{Child, NOBODY, in_guest, resources};
pub use collector::{Collector, Counts, EAUDIT_HOME, PAPER_RING_BYTES, RING_BYTES};
pub use compute::{compute, poll_rings};
pub use daemon::{
    Daemon, attached_scheduler, has_sched_ext, is_anything_attached, is_in_full_force, status_when,
};
pub use flood::Flood;
pub use host::{Host, PLUGIN};
pub use hotplug::hotplug;
pub use kernel_log::kernel_complaints;
pub use trial::{Outcome, Trial};
pub use wait::{as_real_time, wait_for};

#[allow(clippy::undocumented_unsafe_blocks, unsafe_op_in_unsafe_fn)]
mod rival {
    include!(concat!(env!("OUT_DIR"), "/rival.skel.rs"));
}

/// Attaches a scheduler named `rival`, until the link is dropped.
pub fn attach_rival() -> anyhow::Result<libbpf_rs::Link> {
    use libbpf_rs::skel::{OpenSkel, SkelBuilder};

    in_guest()?;
    let mut storage = std::mem::MaybeUninit::uninit();
    let mut rival = rival::RivalSkelBuilder::default()
        .open(&mut storage)?
        .load()?;
    Ok(rival.maps.rival.attach_struct_ops()?)
}
