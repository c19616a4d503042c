//! `aegis run`, and how whoever started it learns that it has failed.

use aegis_feed::{Adapter, starter};
use aegis_sched::config::{self, Config};
use anyhow::Result;

/// Returns whether the daemon ran. `Ok(false)` is a failure that its starter will report.
pub fn run(
    config: Result<Config, config::Error>,
    adapters: Vec<Box<dyn Adapter>>,
    on_demand: bool,
) -> Result<bool> {
    let mut has_answered = false;
    let ran = config
        .map_err(Into::into)
        .and_then(|config| match on_demand {
            false => aegis_sched::run(config, adapters),
            true => aegis_sched::run_on_demand(config, adapters, || {
                starter::answer(Ok(()));
                has_answered = true;
            }),
        });
    match ran {
        Ok(()) => Ok(true),
        Err(error) if on_demand && !has_answered => {
            starter::answer(Err(&format!("{error:#}")));
            Ok(false)
        }
        Err(error) => {
            aegis_sched::refuse_waiting_clients(&error);
            Err(error)
        }
    }
}
