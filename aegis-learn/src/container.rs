//! What models and recordings share: a magic word, a version, and a header in JSON.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use aegis_feed::text::{is_feed_name, printable};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::Decision;

const MAX_HEADER_BYTES: usize = 16 * 1024;

/// A file that cannot be used: its name, the cause and the cure.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    pub(crate) fn new(name: &str, cause: impl std::fmt::Display) -> Self {
        Self(printable(&format!("{name}: {cause}")))
    }
}

/// What the scheduler was doing when the transitions were recorded.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Setting {
    /// Whose rings were guarded. A model serves the feeds with this name.
    pub collector: String,
    /// The names of the features.
    pub features: Vec<String>,
    /// The waiting time of each non-primary queue.
    pub waits_ns: Vec<u64>,
}

impl Setting {
    /// With the features of a decision.
    pub fn new(collector: &str, decision: Decision, waits_ns: Vec<u64>) -> Self {
        Self {
            collector: collector.into(),
            features: decision.features().map(String::from).into(),
            waits_ns,
        }
    }

    /// Which its features are for.
    pub fn decision(&self) -> Decision {
        match self.features == Decision::Pass.features() {
            true => Decision::Pass,
            false => Decision::Queue,
        }
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        if self.features != self.decision().features() {
            return Err(
                "its features are not those of this release of Aegis; train it again".into(),
            );
        }
        let is_named = is_feed_name(&self.collector).then_some(());
        is_named.ok_or("its collector must be named by 1 to 31 letters, digits, `-` or `_`".into())
    }
}

/// A kind of file.
pub(crate) struct Kind {
    pub noun: &'static str,
    pub magic: &'static [u8; 8],
    /// The newest.
    pub version: u32,
    pub max_bytes: u64,
}

impl Kind {
    pub fn read(&self, path: &Path) -> Result<Vec<u8>, Error> {
        let (name, mut bytes) = (path.to_string_lossy(), Vec::new());
        File::open(path)
            .and_then(|file| file.take(self.max_bytes + 1).read_to_end(&mut bytes))
            .map_err(|error| {
                Error::new(
                    &name,
                    format_args!("cannot read the {}: {error}", self.noun),
                )
            })?;
        if bytes.len() as u64 > self.max_bytes {
            let cause = format!(
                "a {} has at most {} KiB; check that this is the right file",
                self.noun,
                self.max_bytes / 1024
            );
            return Err(Error::new(&name, cause));
        }
        Ok(bytes)
    }

    pub fn head(&self, version: u32, header: &impl Serialize) -> Vec<u8> {
        let json = serde_json::to_vec(header).expect("a header is plain data");
        [
            &self.magic[..],
            &version.to_le_bytes(),
            &(json.len() as u32).to_le_bytes(),
            &json,
        ]
        .concat()
    }

    pub fn truncated(&self) -> String {
        format!("the {} is truncated; copy it again", self.noun)
    }

    pub fn corrupt(&self) -> String {
        format!("the {} is corrupt; copy it again", self.noun)
    }

    /// The header, and the bytes after it.
    pub fn split<'a, T: DeserializeOwned>(&self, bytes: &'a [u8]) -> Result<(T, &'a [u8]), String> {
        if !bytes.starts_with(self.magic) && !self.magic.starts_with(bytes) {
            return Err(format!(
                "this is not a {} of Aegis's; check that it is the right file",
                self.noun
            ));
        }
        let word = |at: usize| Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?));
        let (version, length) = word(8).zip(word(12)).ok_or_else(|| self.truncated())?;
        if version > self.version {
            return Err(format!(
                "the {} has version {version}, and this release reads up to version {}; upgrade Aegis",
                self.noun, self.version
            ));
        }
        if version == 0 || length as usize > MAX_HEADER_BYTES {
            return Err(self.corrupt());
        }
        let (json, rest) = bytes[16..]
            .split_at_checked(length as usize)
            .ok_or_else(|| self.truncated())?;
        Ok((
            serde_json::from_slice(json).map_err(|_| self.corrupt())?,
            rest,
        ))
    }
}
