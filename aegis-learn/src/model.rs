//! The model file: a header, the network, and a CRC-32 of both.

use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::container::{Error, Kind, Setting};
use crate::features::{self, Features};
use crate::network::{Network, STORED_BYTES};

const FILE: Kind = Kind {
    noun: "model",
    magic: b"AEGISMDL",
    version: 2,
    max_bytes: 64 * 1024,
};

/// Where a model came from.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Origin {
    /// The release of Aegis that trained it.
    pub release: String,
    /// With the same recording, this gives the same model.
    pub seed: u64,
    /// For how long it was trained.
    pub epochs: u32,
    /// How many transitions the recording had.
    pub transitions: u64,
    /// The median of each feature in them.
    pub typical: Features,
    /// The share of held-out states in which it picks what the float network does.
    pub agreement: f32,
}

/// A trained policy.
#[derive(Clone, Debug, PartialEq)]
pub struct Model {
    /// What it was trained for.
    pub setting: Setting,
    /// How.
    pub origin: Origin,
    /// What it learned.
    pub network: Network,
}

#[derive(Serialize, Deserialize)]
struct Header {
    #[serde(flatten)]
    setting: Setting,
    origin: Origin,
}

fn parse(bytes: &[u8]) -> Result<Model, String> {
    let (Header { setting, origin }, rest) = FILE.split(bytes)?;
    let (weights, checksum) = rest
        .split_first_chunk::<STORED_BYTES>()
        .filter(|(_, rest)| rest.len() >= 4)
        .ok_or_else(|| FILE.truncated())?;
    let is_whole = checksum == crc32fast::hash(&bytes[..bytes.len() - 4]).to_le_bytes();
    let is_in_range = origin.typical.iter().all(|&value| value <= features::MAX);
    let network = Network::restore(weights)
        .filter(|_| is_whole && is_in_range)
        .ok_or_else(|| FILE.corrupt())?;
    setting.check()?;
    Ok(Model {
        setting,
        origin,
        network,
    })
}

impl Model {
    /// Reads a file. An error names it.
    pub fn read(path: &Path) -> Result<Self, Error> {
        Self::from_bytes(&path.to_string_lossy(), &FILE.read(path)?)
    }

    /// The same, given its name and its bytes.
    pub fn from_bytes(name: &str, bytes: &[u8]) -> Result<Self, Error> {
        parse(bytes).map_err(|cause| Error::new(name, cause))
    }

    /// As `struct network` in `bpf/sched/policy/network.h`.
    pub fn for_kernel(&self) -> Vec<u8> {
        self.network.for_kernel(self.setting.decision())
    }

    /// The file's bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        let header = Header {
            setting: self.setting.clone(),
            origin: self.origin.clone(),
        };
        let mut bytes = [
            FILE.head(self.setting.decision().version(), &header),
            self.network.store(),
        ]
        .concat();
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use rand::SeedableRng;

    fn model(seed: u64) -> Model {
        Model {
            setting: Setting::new(
                "sysdig",
                crate::Decision::ALL[seed as usize % 2],
                vec![1, 2, 3],
            ),
            origin: Origin {
                seed,
                ..Origin::default()
            },
            network: Network::random(&mut rand_chacha::ChaCha8Rng::seed_from_u64(seed)),
        }
    }

    fn refusal(bytes: &[u8]) -> String {
        Model::from_bytes("a.model", bytes).unwrap_err().to_string()
    }

    #[test]
    fn a_newer_or_foreign_file_is_refused_by_name_and_cause() {
        let mut newer = model(0).to_bytes();
        newer[8] = 3;
        assert!(refusal(&newer).starts_with("a.model: the model has version 3"));
        assert!(refusal(b"policy = 1").starts_with("a.model: this is not a model"));
        let (mut other_features, mut bad_name) = (model(0), model(0));
        other_features.setting.features.pop();
        bad_name.setting.collector = "../x".into();
        assert!(refusal(&other_features.to_bytes()).contains("its features"));
        assert!(refusal(&bad_name.to_bytes()).contains("its collector"));
    }

    #[test]
    fn a_bias_that_would_overflow_the_kernels_lanes_is_refused() {
        let mut model = model(0);
        model.network.neurons[9].bias = i16::MIN;
        assert!(refusal(&model.to_bytes()).contains("corrupt"));
    }

    proptest! {
        #[test]
        fn a_model_survives_its_file(seed: u64) {
            prop_assert_eq!(Model::from_bytes("", &model(seed).to_bytes()).unwrap(), model(seed));
        }

        #[test]
        fn any_cut_is_called_truncated_and_any_change_is_refused(at: prop::sample::Index, flip in 1..=255u8) {
            let mut bytes = model(1).to_bytes();
            prop_assert!(refusal(&bytes[..at.index(bytes.len())]).contains("truncated"));
            prop_assert!(refusal(&[&bytes[..], &[flip]].concat()).contains("corrupt"));
            *at.get_mut(&mut bytes) ^= flip;
            prop_assert!(refusal(&bytes).starts_with("a.model: "));
        }
    }
}
