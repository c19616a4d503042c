//! The Aegis daemon: decides whether the guard runs alone or with the scheduler, and serves their feeds.
//!
//! It knows no collector by name. [`run`] takes the adapters that recognise them.

mod attachment;
mod backlog;
pub mod calibration;
mod cgroups;
pub mod config;
mod daemon;
mod delays;
mod demand;
mod discovery;
pub mod doctor;
mod ejections;
mod feeds;
mod floods;
mod gap;
mod handover;
mod hook_order;
mod learning;
mod life_cycle;
mod listener;
mod metrics;
pub mod models;
mod owners;
pub mod priority;
pub mod privilege;
mod programs;
pub mod record;
mod scheduling;
mod server;
mod spared;
pub mod storage;
pub mod switch;
mod trust;
mod waits;

pub use life_cycle::{Adapters, Configure, run};
