//! The scheduler's side of the learned policies: its models, and the transitions that it reports.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use aegis_guard::shared::{load, store};
use aegis_learn::Model;
use anyhow::Result;
use libbpf_rs::{MapCore, MapFlags, MapHandle, MapType, libbpf_sys};

use crate::Scheduler;
use crate::skeleton::types;

/// How many places there are for models.
pub const MAX_MODELS: usize = types::model_limits::MAX_MODELS.0 as usize;

impl Scheduler {
    /// Puts a model's network in a place, at one instant. On failure, the one that was there stays.
    pub fn set_network(&mut self, place: usize, model: &Model) -> Result<()> {
        let weights = model.for_kernel();
        let options = libbpf_sys::bpf_map_create_opts {
            sz: size_of::<libbpf_sys::bpf_map_create_opts>() as _,
            ..Default::default()
        };
        let (name, size) = (Some("aegis_model"), weights.len() as u32);
        let map = MapHandle::create(MapType::Array, name, 4, size, 1, &options)?;
        map.update(&0u32.to_ne_bytes(), &weights, MapFlags::ANY)?;
        let (key, value) = (place as u32, map.as_fd().as_raw_fd());
        let models = &self.skel.maps.models;
        models.update(&key.to_ne_bytes(), &value.to_ne_bytes(), MapFlags::ANY)?;
        let epoch = &mut self.state_mut().learning.models_epoch;
        store(epoch, load(epoch) + 1);
        Ok(())
    }

    /// Has the network in a place decide while the feed in a slot is the fullest.
    pub fn assign_network(&mut self, slot: usize, place: usize) {
        store(
            &mut self.state_mut().learning.model_of_feed[slot],
            place as u8,
        );
    }

    /// Says whether it reports its decisions, and whether it tries others than the network's.
    pub fn set_recording(&mut self, is_recording: bool, explores: bool) {
        let learning = &mut self.state_mut().learning;
        store(&mut learning.explores, explores.into());
        store(&mut learning.is_recording, is_recording.into());
    }

    /// The BPF ring buffer in which it reports them.
    pub fn transitions(&self) -> Result<OwnedFd> {
        Ok(self.skel.maps.transitions.as_fd().try_clone_to_owned()?)
    }
}
