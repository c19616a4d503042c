//! The Aegis daemon: loads and supervises the scheduler in `bpf/`, and serves its feeds.
//!
//! It knows no collector by name. [`run`] takes the adapters that recognise them.

mod attachment;
pub mod calibration;
mod cgroups;
pub mod config;
mod daemon;
mod discovery;
pub mod doctor;
mod ejections;
mod feeds;
mod floods;
mod gap;
mod kernel_btf;
mod kernel_log;
mod learning;
mod links;
mod listener;
mod metrics;
pub mod models;
mod privilege;
pub mod record;
mod rescue;
mod scheduler;
mod server;
mod skeleton;
pub mod switch;
mod topology;
mod waits;

pub use daemon::{run, run_on_demand};
pub use listener::refuse_waiting_clients;
