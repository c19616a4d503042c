//! The little that the launcher must know of `ecapd`'s flags. Pure.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// As `getopt` has them.
const FLAGS_WITH_VALUES: &[u8] = b"bcmpruvw";
const CAPTURE_FILE: u8 = b'c';

/// `ecapd`'s command line.
#[derive(Debug, PartialEq)]
pub struct Flags {
    pub words: Vec<OsString>,
    /// Then nothing is captured.
    pub asks_for_help: bool,
}

/// `ecapd` runs in its own folder, so a capture file is made relative to where the user is.
pub fn read(mut words: Vec<OsString>, here: &Path) -> Flags {
    let anchored = |file: &[u8]| match file {
        b"" | b"-" => OsStr::from_bytes(file).into(),
        _ => here.join(OsStr::from_bytes(file)).into_os_string(),
    };
    let mut asks_for_help = false;
    let mut rest = words.iter_mut();
    while let Some(word) = rest.next() {
        let bytes = word.as_bytes().to_vec();
        if bytes.len() < 2 || bytes[0] != b'-' || bytes[1] == b'-' {
            asks_for_help |= bytes == b"--help";
            break;
        }
        let at = bytes
            .iter()
            .position(|flag| FLAGS_WITH_VALUES.contains(flag));
        let (flags, value) = bytes.split_at(at.map_or(bytes.len(), |at| at + 1));
        asks_for_help |= flags.contains(&b'h');
        let is_file = flags.ends_with(&[CAPTURE_FILE]);
        if at.is_some() && value.is_empty() {
            if let Some(file) = rest.next().filter(|_| is_file) {
                *file = anchored(file.as_bytes());
            }
        } else if is_file {
            *word = OsStr::from_bytes(flags).into();
            word.push(anchored(value));
        }
    }
    Flags {
        words,
        asks_for_help,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use std::os::unix::ffi::OsStringExt;

    fn read_line(line: &str) -> Flags {
        read(
            line.split(' ').map(Into::into).collect(),
            Path::new("/here"),
        )
    }

    #[test]
    fn only_a_relative_capture_file_is_changed() {
        for (given, passed) in [
            ("-r 1 -c log -s", "-r 1 -c /here/log -s"),
            ("-clog -sSc ../log", "-c/here/log -sSc /here/../log"),
            ("-c /log -c - -c-", "-c /log -c - -c-"),
            ("-m -c log", "-m -c log"),
            ("-mabc -umor -v3 -c", "-mabc -umor -v3 -c"),
            ("-- -c log", "-- -c log"),
        ] {
            assert_eq!(read_line(given).words.join(" ".as_ref()), passed);
        }
    }

    #[test]
    fn a_call_for_help_is_told_from_a_value_with_an_h() {
        assert!(
            ["-h", "-r 1 --help", "-sh"]
                .map(read_line)
                .iter()
                .all(|it| it.asks_for_help)
        );
        assert!(
            ["-chome", "-m -h"]
                .map(read_line)
                .iter()
                .all(|it| !it.asks_for_help)
        );
    }

    proptest! {
        #[test]
        fn no_word_is_lost_and_reading_twice_changes_nothing(
            words in prop::collection::vec(prop::string::bytes_regex("-?(?-u)[-/chsm\\xff]{0,4}").unwrap(), 0..6),
        ) {
            let words: Vec<_> = words.into_iter().map(OsString::from_vec).collect();
            let once = read(words.clone(), Path::new("/here"));
            prop_assert_eq!(once.words.len(), words.len());
            prop_assert_eq!(read(once.words.clone(), Path::new("/elsewhere")), once);
        }
    }
}
