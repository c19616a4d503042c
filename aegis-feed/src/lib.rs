//! Feeds: how a collector's state reaches Aegis's guard.
//!
//! An [`Adapter`] recognises a collector and describes its buffers as an [`Offer`]. A [`Client`]
//! hands the offer to the daemon, which pins it in the common [`format`](mod@format). A [`Link`]
//! keeps it registered while daemons come and go.
//! `docs/feed-format.md` specifies the format and the socket for other languages.
//!
//! This crate links neither libbpf nor libelf, so that it can live inside a collector.

mod adapter;
mod advice;
pub mod bpf;
mod client;
mod description;
pub mod format;
pub mod host;
mod link;
mod progress;
pub mod protocol;
mod publisher_thread;
pub mod status;
pub mod text;
pub mod transport;

pub use adapter::{Adapter, Buffers, HeldMap, Process, Publisher};
pub use client::{Client, ClientError, Registered};
pub use description::{Description, DropCount};
pub use link::{FeedReport, Interrupter, Launch, Link, NotLaunched};
pub use progress::Progress;
pub use protocol::{Counter, Counters, Descriptors, EventHeader, Offer, Registration, Source};
pub use publisher_thread::PublisherThread;

/// Where the daemon listens.
pub const SOCKET_PATH: &str = "/run/aegis/aegis.sock";
/// Where the daemon pins feeds.
pub const PIN_DIR: &str = "/sys/fs/bpf/aegis";
/// Where it pins the guard, which so outlives it.
pub const GUARD_PIN_DIR: &str = "/sys/fs/bpf/aegis-guard";
