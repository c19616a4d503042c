//! Tests that attach the scheduler. `cargo xtask test` runs each module in a guest that suits it
//! (`xtask/src/suite.rs`), one test at a time.

mod activation;
mod any_host;
mod any_kernel;
mod auditd;
mod cgroups;
mod common;
mod consumers;
mod daemon;
mod demo;
mod described;
mod discovery;
mod eaudit;
mod faults;
mod features;
mod feeds;
mod floods;
mod guard;
mod kernel_module;
mod learning;
mod long_floods;
mod paper;
mod plugin;
mod plugin_floods;
mod producers;
mod queues;
mod real_eaudit;
mod real_falco;
mod real_tetragon;
mod recovery;
mod refusals;
mod switch;
mod training;
mod two_sockets;
mod witness;
