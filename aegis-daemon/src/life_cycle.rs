//! The daemon's one life: it starts, says how that went, serves, and stops.

use std::ops::ControlFlow;

use aegis_feed::{Adapter, Description};
use anyhow::Result;
use tracing::warn;

use crate::config::Config;
use crate::daemon::{Daemon, Stop};
use crate::listener;

/// Makes the adapters, given the collectors that the config describes.
pub type Adapters = fn(&[Description]) -> Vec<Box<dyn Adapter>>;

/// Reads the config and applies the flags, at the start and at each reload.
pub type Configure = Box<dyn Fn() -> Result<Config>>;

/// Tells whoever waits for the daemon: systemd and the clients on its socket, or a collector.
fn announce(failure: Option<&anyhow::Error>, is_on_demand: bool) {
    let cause = failure.map(|error| format!("{error:#}"));
    if is_on_demand {
        aegis_launch::answer(cause.as_deref().map_or(Ok(()), Err));
    }
    if let Some(cause) = cause {
        listener::refuse_waiting_clients(&cause);
    } else if let Err(error) = sd_notify::notify(&[sd_notify::NotifyState::Ready]) {
        warn!("cannot tell systemd that the daemon is ready: {error}");
    }
}

/// Runs until a signal comes. On demand, it also returns once the last collector and the last client
/// have gone. On any return, the scheduler is detached and every priority put back. After SIGTERM or
/// a failure, the brake goes on until the next daemon takes over or its lease runs out.
///
/// `Ok(false)` is a failure to start, which the collector that asked for a daemon will report.
pub fn run(configure: Configure, adapters: Adapters, is_on_demand: bool) -> Result<bool> {
    let started = Daemon::start(configure, adapters);
    announce(started.as_ref().err(), is_on_demand);
    if started.is_err() && is_on_demand {
        return Ok(false);
    }
    let mut daemon = started?;
    let stop = loop {
        if is_on_demand && daemon.is_unused() {
            break Stop::ForGood;
        }
        let step = daemon
            .serve_one()
            .inspect_err(|error| listener::refuse_waiting_clients(&format!("{error:#}")));
        if let ControlFlow::Break(stop) = step? {
            break stop;
        }
    };
    daemon.stop(stop);
    Ok(true)
}
