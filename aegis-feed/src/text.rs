//! Keeps other people's text from acting on a terminal, a log or a path.

use crate::format::NAME_BYTES;

fn is_name_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_'
}

/// Whether this may name a feed: 1 to 31 letters, digits, `-` and `_`.
pub fn is_feed_name(name: &str) -> bool {
    (1..NAME_BYTES).contains(&name.len()) && name.bytes().all(is_name_byte)
}

/// The nearest valid feed name to a process's name.
pub fn feed_name(raw: &[u8]) -> String {
    let name: String = raw
        .trim_ascii()
        .iter()
        .take(NAME_BYTES - 1)
        .map(|&byte| {
            if is_name_byte(byte) {
                byte as char
            } else {
                '_'
            }
        })
        .collect();
    if name.is_empty() { "_".into() } else { name }
}

/// The text on one line, with control and invisible characters written as escapes.
pub fn printable(text: &str) -> String {
    let mut line = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '"' | '\'' | '\\' => line.push(character),
            _ => line.extend(character.escape_debug()),
        }
    }
    line
}

/// JSON that means the same, with the characters that [`printable`] would escape written as `\u`.
pub fn printable_json(json: &str) -> String {
    let mut text = String::with_capacity(json.len());
    for character in json.chars() {
        if character < '\x7f' || character.escape_debug().len() == 1 {
            text.push(character);
        } else {
            let mut units = [0; 2];
            text.extend(
                character
                    .encode_utf16(&mut units)
                    .iter()
                    .map(|unit| format!("\\u{unit:04x}")),
            );
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn an_ordinary_process_name_is_kept() {
        assert_eq!(feed_name(b"sinsp-example\n"), "sinsp-example");
    }

    #[test]
    fn escape_codes_and_direction_marks_are_spelled_out() {
        assert_eq!(printable("a\x1b[2J\n\u{202e}é"), r"a\u{1b}[2J\n\u{202e}é");
    }

    proptest! {
        #[test]
        fn printable_json_means_the_same_and_has_nothing_to_escape(text: Vec<char>) {
            let text = String::from_iter(text) + "\u{9b}\x7f";
            let json = printable_json(&serde_json::to_string(&text).unwrap());
            prop_assert_eq!(&printable(&json), &json);
            prop_assert_eq!(serde_json::from_str::<String>(&json).unwrap(), text);
        }

        #[test]
        fn any_process_name_becomes_a_valid_feed_name(raw: Vec<u8>) {
            prop_assert!(is_feed_name(&feed_name(&raw)));
        }

        #[test]
        fn printable_text_has_no_control_character(text: Vec<char>) {
            prop_assert!(!printable(&String::from_iter(text)).contains(char::is_control));
        }
    }
}
