//! Loads `learning.bpf.c` into this machine's own kernel.

use std::mem::MaybeUninit;

use libbpf_rs::skel::{OpenSkel, SkelBuilder};
use libbpf_rs::{ProgramInput, ProgramMut};

#[allow(clippy::undocumented_unsafe_blocks, unsafe_op_in_unsafe_fn)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/learning.skel.rs"));
}
pub use generated::{LearningSkel, types};

pub struct Probe(pub LearningSkel<'static>);

pub fn run(program: &ProgramMut) -> u32 {
    program
        .test_run(ProgramInput::default())
        .unwrap()
        .return_value
}

impl Probe {
    pub fn load() -> Self {
        let storage = Box::leak(Box::new(MaybeUninit::uninit()));
        let open = generated::LearningSkelBuilder::default()
            .open(storage)
            .unwrap();
        Self(open.load().expect("loading BPF needs root"))
    }

    pub fn data(&mut self) -> &mut types::bss {
        self.0.maps.bss_data.as_deref_mut().unwrap()
    }

    pub fn set_network(&mut self, network: &aegis_learn::Network) {
        let bytes = network.for_kernel(aegis_learn::Decision::Queue);
        assert_eq!(bytes.len(), size_of::<types::network>());
        // SAFETY: there are as many bytes as the struct has, and it is all integers.
        self.data().network = unsafe { bytes.as_ptr().cast::<types::network>().read_unaligned() };
    }
}
