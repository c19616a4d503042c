//! Prints a command's answer, and its log.

use std::fmt::Display;
use std::io::{ErrorKind, Write};

use anyhow::Result;
use serde::Serialize;

/// Takes whole lines of the log.
pub struct Log;

impl Write for Log {
    fn write(&mut self, lines: &[u8]) -> std::io::Result<usize> {
        String::from_utf8_lossy(lines)
            .lines()
            .for_each(aegis_feed::log::write);
        Ok(lines.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

/// Prints the value as JSON, or else the text. A reader that stops early is no error.
pub fn print(json: bool, value: &impl Serialize, text: impl Display) -> Result<()> {
    let output = match json {
        true => serde_json::to_string_pretty(value)? + "\n",
        false => text.to_string(),
    };
    match std::io::stdout().write_all(output.as_bytes()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}
