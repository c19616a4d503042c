//! A recording: a header, and then transitions for as long as the file goes on.

use std::path::Path;

use crate::container::{Error, Kind, Setting};
use crate::transition::Transition;

const FILE: Kind = Kind {
    noun: "recording",
    magic: b"AEGISREC",
    version: 2,
    max_bytes: 272 << 20,
};

/// What a host has shown.
#[derive(Clone, Debug, PartialEq)]
pub struct Recording {
    /// How its scheduler was set.
    pub setting: Setting,
    /// In the order in which they happened.
    pub transitions: Vec<Transition>,
}

fn parse(bytes: &[u8]) -> Result<Recording, String> {
    let (setting, rest): (Setting, _) = FILE.split(bytes)?;
    setting.check()?;
    // A recorder that was killed may have left part of a transition, which is lost alone.
    let transitions: Option<_> = rest
        .chunks_exact(setting.decision().transition_bytes())
        .map(Transition::from_bytes)
        .collect();
    Ok(Recording {
        setting,
        transitions: transitions.ok_or_else(|| FILE.corrupt())?,
    })
}

impl Recording {
    /// The most that a file is given.
    pub const MAX_TRANSITIONS: u64 = 10_000_000;

    /// How a file starts. Append each [`Transition::to_bytes`] to it.
    pub fn head(setting: &Setting) -> Vec<u8> {
        FILE.head(setting.decision().version(), setting)
    }

    /// Reads a file. An error names it.
    pub fn read(path: &Path) -> Result<Self, Error> {
        parse(&FILE.read(path)?).map_err(|cause| Error::new(&path.to_string_lossy(), cause))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Decision;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn a_torn_end_loses_only_itself(count in 0..20usize, torn in 0..24usize, decision in prop::sample::select(&Decision::ALL[..])) {
            let setting = Setting::new("eaudit", decision, vec![5]);
            let bytes = [Recording::head(&setting), vec![1; count * decision.transition_bytes() + torn]].concat();
            let recording = parse(&bytes).unwrap();
            prop_assert_eq!((recording.setting, recording.transitions.len()), (setting, count));
        }

        #[test]
        fn any_bytes_are_read_or_refused(at: prop::sample::Index, byte: u8) {
            let mut bytes = [Recording::head(&Setting::new("a", Decision::Queue, vec![5])), vec![0; 48]].concat();
            *at.get_mut(&mut bytes) = byte;
            prop_assert!(parse(&bytes).map_or_else(|cause| cause.len() < 200, |it| it.transitions.len() <= 2));
        }
    }
}
