//! Tests that attach the scheduler. `cargo xtask test` runs each module in a guest that suits it
//! (`xtask/src/suite.rs`), one test at a time.

mod any_kernel;
mod common;
mod daemon;
mod demo;
mod discovery;
mod faults;
mod feeds;
mod floods;
mod guard;
mod long_floods;
mod queues;
mod refusals;
mod two_sockets;
