//! `aegis off` and `aegis on`.

use aegis_daemon::{privilege, switch};
use aegis_feed::status::Status;
use aegis_feed::{Client, ClientError, SOCKET_PATH};
use anyhow::{Context, Result};

use crate::output;

/// Returns the daemon's status afterwards, if one is running.
fn tell_daemon(on: bool) -> Result<Option<Status>> {
    match Client::connect(SOCKET_PATH)
        .and_then(|daemon| daemon.switch(on).and_then(|()| daemon.status()))
    {
        Err(ClientError::NotRunning(_)) => Ok(None),
        told => Ok(Some(told?)),
    }
}

pub fn off() -> Result<bool> {
    privilege::ensure_admin("switch Aegis on or off")?;
    if let Err(error) = switch::turn_off("`aegis off` was run") {
        // A full disk must not keep anything attached.
        tell_daemon(false).or_else(|_| switch::detach().map(|()| None))?;
        return Err(error.context("Aegis is off, but only until it restarts"));
    }
    switch::detach()?;
    output::print(
        false,
        &(),
        "Aegis is off, and stays off until `aegis on`. No collector is protected.\n",
    )
    .map(|()| true)
}

pub fn on() -> Result<bool> {
    privilege::ensure_admin("switch Aegis on or off")?;
    switch::turn_on()?;
    let text = match tell_daemon(true).context("Aegis is on, but not attached")? {
        Some(status) if status.observing => "Aegis is on, and only observes.\n",
        Some(status) if status.attached => "Aegis is on, and attached.\n",
        Some(status) if status.brake.on => "Aegis is on, and the brake protects alone.\n",
        Some(_) => "Aegis is on, but nothing is attached; see `aegis status`.\n",
        None => {
            "Aegis is on, but not running; start it with `aegis run`, or restart the collector that does.\n"
        }
    };
    output::print(false, &(), text).map(|()| true)
}
