//! What a model decides for a typical task, as text.

use std::fmt;
use std::time::Duration;

use aegis_feed::text::printable;
use aegis_learn::features::{
    self, AVAILABILITY, DEMAND, EVENT_RATE, Features, LATENCY, STEPS_IN_DOUBLING, USUAL_BURST,
};
use aegis_learn::{Decision, Model};

/// The doublings of the consumer's rate that the picture spans, and of a pass's size.
const DOUBLINGS: std::ops::RangeInclusive<i32> = -4..=4;
const COLUMNS_IN_DOUBLING: i32 = 6;

fn from_middle(doublings: f32) -> u8 {
    (f32::from(features::MAX) / 2.0 + f32::from(STEPS_IN_DOUBLING) * doublings) as u8
}

/// A typical task of the recording, but for its rate and the fill, and the backlog that goes with that.
fn state_for_queue(mut state: Features, doublings: f32, fill: f32) -> Features {
    let (most, steps) = (f32::from(features::MAX), f32::from(STEPS_IN_DOUBLING));
    let typical_fill = (1.0 - f32::from(state[AVAILABILITY]) / most).max(1.0 / most);
    state[EVENT_RATE] = from_middle(doublings);
    state[AVAILABILITY] = (most * (1.0 - fill)) as u8;
    state[LATENCY] =
        (f32::from(state[LATENCY]) + steps * (fill / typical_fill).log2()).min(most) as u8;
    state
}

/// The same, but for its demand and its usual burst.
fn state_for_pass(mut state: Features, doublings: f32, burst_doublings: i32) -> Features {
    state[DEMAND] = from_middle(doublings);
    state[USUAL_BURST] = from_middle(burst_doublings as f32);
    state
}

fn multiple(doublings: i32) -> String {
    format!(
        "{}{}",
        if doublings < 0 { "1/" } else { "" },
        1 << doublings.abs()
    )
}

pub struct Picture<'a>(pub &'a Model);

impl Picture<'_> {
    fn row(&self, signs: &[u8; 4], state: impl Fn(f32) -> Features) -> String {
        let columns =
            DOUBLINGS.start() * COLUMNS_IN_DOUBLING..=DOUBLINGS.end() * COLUMNS_IN_DOUBLING;
        let action = |column: i32| {
            self.0
                .network
                .action(&state(column as f32 / COLUMNS_IN_DOUBLING as f32))
        };
        columns
            .map(|column| char::from(signs[action(column)]))
            .collect()
    }

    /// Returns what the columns are.
    fn draw_rows(&self, out: &mut fmt::Formatter<'_>) -> Result<&'static str, fmt::Error> {
        let typical = self.0.origin.typical;
        if self.0.setting.decision() == Decision::Pass {
            writeln!(
                out,
                "\nWhether a typical task that is over its share passes (.) or waits (w):\n"
            )?;
            writeln!(out, "its usual burst, as a multiple of a pass")?;
            for burst in DOUBLINGS.rev() {
                let row = self.row(b".www", |demand| state_for_pass(typical, demand, burst));
                writeln!(out, "{:>5}  {row}", multiple(burst))?;
            }
            return Ok("its rate were it never slowed");
        }
        writeln!(
            out,
            "\nThe queue that it picks for a typical task that floods (. is the primary):\n"
        )?;
        writeln!(out, "fill, of the hold mark")?;
        for tenths in (1..=10u8).rev() {
            let row = self.row(b".123", |rate| {
                state_for_queue(typical, rate, f32::from(tenths) / 10.0)
            });
            writeln!(out, "{:4}%  {row}", 10 * tenths)?;
        }
        Ok("the task's rate on a CPU")
    }
}

impl fmt::Display for Picture<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Model {
            setting, origin, ..
        } = self.0;
        let waits = Vec::from_iter(setting.waits_ns.iter().map(|&ns| Duration::from_nanos(ns)));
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
        let columns = self.draw_rows(out)?;
        let labels: String = DOUBLINGS.map(|it| format!("{:<6}", multiple(it))).collect();
        writeln!(out, "       {}", labels.trim_end())?;
        writeln!(out, "       {columns}, as a multiple of the consumer's")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::built_in;

    #[test]
    fn each_built_in_model_for_queues_is_trained_faithful_and_no_constant() {
        for model in built_in(Decision::Queue).unwrap() {
            let origin = &model.origin;
            assert!(origin.epochs > 0 && origin.agreement >= 0.95, "{origin:?}");
            let pick = |fill| {
                model
                    .network
                    .action(&state_for_queue(origin.typical, 1.0, fill))
            };
            assert!(pick(0.2) < pick(0.95), "{}", Picture(&model));
        }
    }

    #[test]
    fn the_manual_shows_the_built_in_model() {
        let picture = Picture(&built_in(Decision::Pass).unwrap()[0]).to_string();
        assert!(
            include_str!("../../../docs/learning.md").contains(&picture),
            "{picture}"
        );
    }
}
