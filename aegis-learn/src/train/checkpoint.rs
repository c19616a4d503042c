//! The float networks between two epochs, from which a training goes on. Adam starts afresh.

use std::path::Path;

use super::Training;
use crate::container::Kind;
use crate::{Error, Origin};

const FILE: Kind = Kind {
    noun: "checkpoint",
    magic: b"AEGISCKP",
    version: 1,
    max_bytes: 64 * 1024,
};

impl Training<'_> {
    /// The bytes of a file for [`Self::resume`].
    pub fn checkpoint(&self) -> Vec<u8> {
        let mut bytes = FILE.head(FILE.version, &self.origin);
        bytes.extend(self.dqn.parameters().into_iter().flat_map(f32::to_le_bytes));
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    /// Goes on from a checkpoint of the same recording and seed. On failure, nothing has changed.
    pub fn resume(&mut self, path: &Path) -> Result<(), Error> {
        let bytes = FILE.read(path)?;
        self.restore(&bytes)
            .map_err(|cause| Error::new(&path.to_string_lossy(), cause))
    }

    /// How many epochs there have been.
    pub fn epochs(&self) -> u32 {
        self.origin.epochs
    }

    fn restore(&mut self, bytes: &[u8]) -> Result<(), String> {
        let (origin, rest): (Origin, _) = FILE.split(bytes)?;
        let (values, checksum) = rest.split_last_chunk().ok_or_else(|| FILE.truncated())?;
        let parameters: Vec<f32> = values
            .as_chunks()
            .0
            .iter()
            .map(|&bytes| f32::from_le_bytes(bytes))
            .collect();
        if *checksum != crc32fast::hash(&bytes[..bytes.len() - 4]).to_le_bytes()
            || parameters.len() != self.dqn.parameters().len()
        {
            return Err(FILE.corrupt());
        }
        if (origin.seed, origin.transitions) != (self.origin.seed, self.origin.transitions) {
            return Err("it is of another recording or seed".into());
        }
        self.dqn.set_parameters(&parameters);
        self.rng.set_stream(origin.epochs.into());
        self.origin.epochs = origin.epochs;
        Ok(())
    }
}
