//! `aegis model`.

mod picture;

use std::path::Path;

use aegis_daemon::storage::write_atomically;
use aegis_daemon::{models, privilege};
use aegis_feed::{Client, ClientError, SOCKET_PATH};
use aegis_learn::{Decision, Model};
use anyhow::{Context, Result};
use picture::Picture;

/// `cargo xtask train` makes them again.
const FOR_PASSES: &[u8] = include_bytes!("../../../models/passes.model");
const FOR_SYSDIGS_QUEUES: &[u8] = include_bytes!("../../../models/sysdig.model");
const FOR_EAUDITS_QUEUES: &[u8] = include_bytes!("../../../models/eaudit.model");

/// One for sysdig, which also serves a collector that has none, and one for eAudit.
pub fn built_in(decision: Decision) -> Result<Vec<Model>> {
    let files = match decision {
        Decision::Pass => [FOR_PASSES; 2],
        Decision::Queue => [FOR_SYSDIGS_QUEUES, FOR_EAUDITS_QUEUES],
    };
    let read = |(collector, bytes): (&str, &[u8])| {
        let mut model = Model::from_bytes("a built-in model", bytes)?;
        model.setting.collector = collector.into();
        Ok(model)
    };
    ["sysdig", "eaudit"]
        .into_iter()
        .zip(files)
        .map(read)
        .collect()
}

/// Draws a model: the one in a file, or else the one that serves a collector with none of its own.
pub fn show(path: Option<&Path>) -> Result<bool> {
    let default = built_in(Decision::Pass)?.swap_remove(0);
    let stored = Some(models::path_for(&default.setting.collector)).filter(|path| path.exists());
    let model = path
        .or(stored.as_deref())
        .map_or(Ok(default), Model::read)?;
    crate::output::print(false, &(), Picture(&model)).map(|()| true)
}

/// Keeps a model for its collector, and has a running daemon swap it in.
pub fn load(path: &Path) -> Result<bool> {
    let model = Model::read(path)?;
    privilege::ensure_admin("load a model")?;
    let collector = &model.setting.collector;
    let kept = models::path_for(collector);
    write_atomically(&kept, &model.to_bytes())?;
    let outcome = match Client::connect(SOCKET_PATH).and_then(|daemon| daemon.load_model(collector))
    {
        Ok(true) => "it is in use",
        Ok(false) | Err(ClientError::NotRunning(_)) => {
            "the scheduler will use it under `--policy learned`"
        }
        Err(error) => {
            return Err(error)
                .with_context(|| format!("{} is kept, and not yet in use", kept.display()));
        }
    };
    let text = format!(
        "The model for {collector} is kept as {}, and {outcome}.\n",
        kept.display()
    );
    crate::output::print(false, &(), text).map(|()| true)
}
