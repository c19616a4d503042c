//! `aegis model`.

use std::fmt;
use std::path::Path;
use std::time::Duration;

use aegis_daemon::storage::write_atomically;
use aegis_daemon::{models, privilege};
use aegis_feed::text::printable;
use aegis_feed::{Client, ClientError, SOCKET_PATH};
use aegis_learn::Model;
use aegis_learn::features::{self, AVAILABILITY, EVENT_RATE, Features, LATENCY, STEPS_IN_DOUBLING};
use anyhow::{Context, Result};

/// The first serves a collector that has none. `cargo xtask train` makes them again.
const BUILT_IN: [(&str, &[u8]); 2] = [
    (
        "the built-in model for sysdig",
        include_bytes!("../../models/sysdig.model"),
    ),
    (
        "the built-in model for eAudit",
        include_bytes!("../../models/eaudit.model"),
    ),
];
/// The doublings of the consumer's rate that the picture spans.
const RATES: std::ops::RangeInclusive<i32> = -4..=4;

pub fn built_in() -> Result<Vec<Model>> {
    let read = |(name, bytes): (&str, &[u8])| Ok(Model::from_bytes(name, bytes)?);
    BUILT_IN.into_iter().map(read).collect()
}

/// A typical task of the recording, but for its rate and the fill, and the backlog that goes with that.
fn state(typical: Features, doublings: f32, fill: f32) -> Features {
    let (most, steps) = (f32::from(features::MAX), f32::from(STEPS_IN_DOUBLING));
    let typical_fill = (1.0 - f32::from(typical[AVAILABILITY]) / most).max(1.0 / most);
    let mut state = typical;
    state[EVENT_RATE] = (most / 2.0 + steps * doublings) as u8;
    state[AVAILABILITY] = (most * (1.0 - fill)) as u8;
    state[LATENCY] =
        (f32::from(typical[LATENCY]) + steps * (fill / typical_fill).log2()).min(most) as u8;
    state
}

struct Text<'a>(&'a Model);

impl fmt::Display for Text<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Model {
            setting,
            origin,
            network,
        } = self.0;
        let waits: Vec<_> = setting
            .waits_ns
            .iter()
            .map(|&ns| Duration::from_nanos(ns))
            .collect();
        writeln!(
            out,
            "A model for {}, trained with waiting times {waits:?}",
            setting.collector
        )?;
        writeln!(
            out,
            "by Aegis {} on {} transitions, for {} epochs, with seed {}.",
            printable(&origin.release),
            origin.transitions,
            origin.epochs,
            origin.seed
        )?;
        writeln!(
            out,
            "\nThe queue that it picks for a typical task that floods (. is the primary):\n"
        )?;
        writeln!(out, "fill, of the hold mark")?;
        for tenths in (1..=10u8).rev() {
            let pick = |sixths: i32| {
                let action = network.action(&state(
                    origin.typical,
                    sixths as f32 / 6.0,
                    f32::from(tenths) / 10.0,
                ));
                ['.', '1', '2', '3'][action]
            };
            let row: String = (RATES.start() * 6..=RATES.end() * 6).map(pick).collect();
            writeln!(out, "{:4}%  {row}", 10 * tenths)?;
        }
        let label = |doublings: i32| match 1 << doublings.abs() {
            times if doublings < 0 => format!("1/{times:<4}"),
            times => format!("{times:<6}"),
        };
        writeln!(
            out,
            "       {}",
            RATES.map(label).collect::<String>().trim_end()
        )?;
        writeln!(
            out,
            "       the task's rate on a CPU, as a multiple of the consumer's"
        )
    }
}

/// Draws a model: the one in a file, or else the one that serves a collector with none of its own.
pub fn show(path: Option<&Path>) -> Result<bool> {
    let default = built_in()?.swap_remove(0);
    let stored = Some(models::path_for(&default.setting.collector)).filter(|path| path.exists());
    let model = path
        .or(stored.as_deref())
        .map_or(Ok(default), Model::read)?;
    crate::output::print(false, &(), Text(&model)).map(|()| true)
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
        Ok(false) | Err(ClientError::NotRunning(_)) => "`aegis run --policy learned` will use it",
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_built_in_model_is_trained_faithful_and_no_constant() {
        for model in built_in().unwrap() {
            let origin = &model.origin;
            assert!(origin.epochs > 0 && origin.agreement >= 0.95, "{origin:?}");
            let pick = |fill| model.network.action(&state(origin.typical, 1.0, fill));
            assert!(pick(0.2) < pick(0.95), "{}", Text(&model));
        }
    }

    #[test]
    fn the_manual_shows_the_built_in_model() {
        let picture = Text(&built_in().unwrap()[0]).to_string();
        assert!(
            include_str!("../../docs/learning.md").contains(&picture),
            "{picture}"
        );
    }
}
