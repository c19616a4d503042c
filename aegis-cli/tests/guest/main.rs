//! Tests that attach the scheduler. `cargo xtask test` runs each module in a guest that suits it
//! (`xtask/src/suite.rs`), one test at a time.

mod activation;
mod any_kernel;
mod common;
mod daemon;
mod demo;
mod discovery;
mod eaudit;
mod faults;
mod features;
mod feeds;
mod floods;
mod guard;
mod learning;
mod long_floods;
mod paper;
mod plugin;
mod plugin_floods;
mod queues;
mod real_eaudit;
mod real_falco;
mod refusals;
mod training;
mod two_sockets;
