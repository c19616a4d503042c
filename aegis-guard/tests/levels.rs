//! How a ring's fill sets the guard's level, run as BPF on this machine's own kernel.

use std::mem::MaybeUninit;

use libbpf_rs::ProgramInput;
use libbpf_rs::skel::{OpenSkel, SkelBuilder};

#[allow(clippy::undocumented_unsafe_blocks, unsafe_op_in_unsafe_fn)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/levels.skel.rs"));
}
use generated::{LevelsSkel, LevelsSkelBuilder, types};

struct Bpf(LevelsSkel<'static>);

impl Bpf {
    fn load() -> Self {
        let storage = Box::leak(Box::new(MaybeUninit::uninit()));
        let open = LevelsSkelBuilder::default().open(storage).unwrap();
        Self(open.load().expect("loading BPF needs root"))
    }

    fn next_level(&mut self, fill: u32, feedback: u32, level: u32) -> u32 {
        let input = self.0.maps.bss_data.as_deref_mut().unwrap();
        input.marks = types::marks {
            release: 448,
            hold: 512,
            cgroup: 640,
            red: 768,
        };
        (input.fill, input.feedback, input.level) = (fill, feedback, level);
        let program = &self.0.progs.next_level;
        program
            .test_run(ProgramInput::default())
            .unwrap()
            .return_value
    }
}

#[test]
fn feedback_on_top_of_the_fill_holds_only_those_that_flood() {
    let mut bpf = Bpf::load();
    for (fill, feedback, wanted) in [(255, 256, 0), (256, 256, 1), (600, 600, 1), (0, 768, 3)] {
        assert_eq!(
            bpf.next_level(fill, feedback, 0),
            wanted,
            "at {fill} and {feedback}"
        );
    }
}

#[test]
fn each_level_starts_at_one_mark_and_ends_at_the_one_below() {
    let mut bpf = Bpf::load();
    let mut level = 0;
    for (fill, wanted) in [
        (511, 0),
        (512, 1),
        (449, 1),
        (640, 2),
        (768, 3),
        (641, 3),
        (640, 2),
        (513, 2),
        (512, 1),
        (448, 0),
        (1024, 3),
        (0, 0),
    ] {
        level = bpf.next_level(fill, 0, level);
        assert_eq!(level, wanted, "at {fill}");
    }
}
