//! Prints a command's answer.

use std::fmt::Display;
use std::io::{ErrorKind, Write};

use aegis_feed::text::printable_json;
use anyhow::Result;
use serde::Serialize;

/// Prints the value as JSON, or else the text. A reader that stops early is no error.
pub fn print(json: bool, value: &impl Serialize, text: impl Display) -> Result<()> {
    let output = match json {
        true => printable_json(&serde_json::to_string_pretty(value)?) + "\n",
        false => text.to_string(),
    };
    match std::io::stdout().write_all(output.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
