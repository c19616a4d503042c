//! The events that rules match. Each has a line of `key=value` fields as its data.

use std::fmt::{Display, Write};
use std::time::Duration;

/// What has happened.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Flood,
    FloodEnd,
    Stall,
    Unprotected,
    Protected,
}

/// By [`Kind`].
pub const NAMES: [&str; 5] = [
    "aegis_flood",
    "aegis_flood_end",
    "aegis_stall",
    "aegis_unprotected",
    "aegis_protected",
];

/// An event to raise.
#[derive(Debug)]
pub struct Event {
    pub kind: Kind,
    /// The thread that it is about, and how long ago that thread was seen.
    pub thread: Option<(u32, Duration)>,
    pub data: String,
}

impl Event {
    pub fn new(kind: Kind) -> Self {
        Self {
            kind,
            thread: None,
            data: String::new(),
        }
    }

    pub fn name(&self) -> &'static str {
        NAMES[self.kind as usize]
    }

    /// Adds a number. One that is not known is left out.
    pub fn figure(mut self, key: &str, value: Option<impl Display>) -> Self {
        if let Some(value) = value {
            let space = if self.data.is_empty() { "" } else { " " };
            let _ = write!(self.data, "{space}{key}={value}");
        }
        self
    }

    /// Adds text, quoted and in ASCII, so that none can pass for another field.
    pub fn text(self, key: &str, text: Option<&str>) -> Self {
        let escape = |character: char| match character {
            '\'' => character.to_string(),
            '=' => r"\u{3d}".into(),
            _ => character.escape_default().to_string(),
        };
        let quoted =
            text.map(|text| format!("\"{}\"", String::from_iter(text.chars().map(escape))));
        self.figure(key, quoted)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn the_shipped_rules_and_the_manual_have_every_event() {
        for name in NAMES {
            assert!(
                include_str!("../../packaging/falco/aegis_rules.yaml")
                    .contains(&format!("evt.type = {name}"))
            );
            assert!(include_str!("../../docs/plugin.md").contains(&format!("| `{name}` |")));
        }
    }

    proptest! {
        #[test]
        fn no_name_forges_a_field_or_moves_a_cursor(name in r#"(pid=1 |["\\\n\x1b]|.)*"#) {
            let data = Event::new(Kind::Flood).text("process", Some(&name)).figure("pid", Some(7)).data;
            prop_assert!(data.bytes().all(|byte| (b' '..=b'~').contains(&byte)));
            prop_assert_eq!(data.matches('=').count(), 2);
            prop_assert_eq!(data.replace(r"\\", "").replace(r#"\""#, "").matches('"').count(), 2);
        }
    }
}
