//! The Aegis daemon: loads and supervises the scheduler in `bpf/`, and serves its feeds.
//!
//! It knows no collector by name. [`run`] takes the adapters that recognise them.

pub mod calibration;
mod cgroups;
pub mod config;
mod daemon;
mod discovery;
pub mod doctor;
mod feeds;
mod floods;
mod kernel_log;
mod learning;
mod listener;
pub mod models;
mod privilege;
mod scheduler;
mod server;
mod skeleton;
mod topology;
mod waits;

pub use daemon::{run, run_on_demand};
pub use listener::refuse_waiting_clients;
