//! The log: one line for each event, as text, for journald, or as JSON.

use std::fmt;
use std::io::{self, Write};

use aegis_feed::text::{printable, printable_json};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

#[derive(Clone, Copy)]
pub enum Style {
    Plain,
    /// It adds the time, and takes the priority from the start of the line.
    Journal,
    Json,
}

/// Takes whole lines.
struct Lines;

impl Write for Lines {
    fn write(&mut self, lines: &[u8]) -> io::Result<usize> {
        String::from_utf8_lossy(lines)
            .lines()
            .for_each(aegis_launch::log::write);
        Ok(lines.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The variable is inherited, so it has to name this very stream.
fn is_journal() -> bool {
    let stream =
        nix::sys::stat::fstat(io::stderr()).map(|file| format!("{}:{}", file.st_dev, file.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}

impl Style {
    fn line(self, level: Level, message: &str) -> String {
        let (time, message) = (format!("{:.6}", jiff::Timestamp::now()), printable(message));
        match self {
            Self::Plain => format!("{time} {level:>5} {message}"),
            Self::Json => {
                let entry = serde_json::json!({"time": time, "level": level.as_str().to_lowercase(), "message": message});
                printable_json(&entry.to_string())
            }
            Self::Journal => {
                let priority = match level {
                    Level::ERROR => 3,
                    Level::WARN => 4,
                    Level::INFO => 6,
                    _ => 7,
                };
                format!("<{priority}>{message}")
            }
        }
    }

    /// Says why a command has failed.
    pub fn fail(self, error: &anyhow::Error) {
        aegis_launch::log::write(&match self {
            Self::Plain => format!("aegis: {error:#}"),
            _ => self.line(Level::ERROR, &format!("{error:#}")),
        });
    }
}

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static>
    FormatEvent<S, N> for Style
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut out: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut message = String::new();
        context.format_fields(Writer::new(&mut message), event)?;
        // The verifier's log comes as one event.
        message
            .lines()
            .try_for_each(|line| writeln!(out, "{}", self.line(*event.metadata().level(), line)))
    }
}

pub fn start(format: Format, level: Level) -> Style {
    let style = match format {
        Format::Json => Style::Json,
        Format::Text if is_journal() => Style::Journal,
        Format::Text => Style::Plain,
    };
    let log = tracing_subscriber::fmt()
        .log_internal_errors(false)
        .with_max_level(level);
    log.with_writer(|| Lines).event_format(style).init();
    style
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_cannot_forge_a_line_a_priority_or_a_field() {
        let name = "\"}\n<0>\x1b[2J";
        assert_eq!(
            Style::Journal.line(Level::WARN, name),
            r#"<4>"}\n<0>\u{1b}[2J"#
        );
        let entry: serde_json::Value =
            serde_json::from_str(&Style::Json.line(Level::INFO, name)).unwrap();
        assert_eq!(
            (&entry["level"], &entry["message"]),
            (&"info".into(), &printable(name).into())
        );
    }
}
