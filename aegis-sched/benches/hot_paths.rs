//! What the guard's and the scheduler's hot paths cost, as BPF on this machine's own kernel. Needs root.

use std::hint::black_box;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd};
use std::time::Instant;

use aegis_bench::spread;
use anyhow::{Context, Result, ensure};
use libbpf_rs::skel::{OpenSkel, SkelBuilder};
use libbpf_rs::{MapCore, MapFlags, ProgramInput, ProgramMut};

#[allow(clippy::undocumented_unsafe_blocks, unsafe_op_in_unsafe_fn)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/hot_paths.skel.rs"));
}

const ROUNDS: usize = 31;
const REPEATS: u32 = 5000;

fn run(program: &ProgramMut<'_>) -> Result<()> {
    let has_worked = program.test_run(ProgramInput::default())?.return_value != 0;
    ensure!(has_worked, "{:?} has not done its work", program.name());
    Ok(())
}

fn each_ns(repeat: impl FnOnce() -> Result<()>) -> Result<f64> {
    let began = Instant::now();
    repeat()?;
    Ok(began.elapsed().as_nanos() as f64 / f64::from(REPEATS))
}

fn make_null_calls() -> Result<()> {
    (0..REPEATS).for_each(|_| _ = black_box(nix::unistd::getppid()));
    Ok(())
}

fn main() -> Result<()> {
    let mut storage = MaybeUninit::uninit();
    let open = generated::HotPathsSkelBuilder::default().open(&mut storage)?;
    let mut skel = open.load().context("loading BPF needs root")?;
    let (maps, programs) = (&mut skel.maps, &skel.progs);
    maps.bss_data.as_mut().context("it has no data")?.repeats = REPEATS;
    let ring = maps.ring.as_fd().as_raw_fd().to_ne_bytes();
    maps.live_rings.update(&[0; 4], &ring, MapFlags::ANY)?;
    run(&programs.prepare)?;

    let paths = [
        "A null system call, with no probe",
        "Looking at a ring that has grown",
        "Looking at one that has not",
        "Charging a call, under pressure",
        "Finding a task, and charging its run",
        "Picking the hungriest queue",
        "Measuring the features",
    ];
    let time = |program: &ProgramMut<'_>| each_ns(|| run(program));
    let round = |_| {
        Ok([
            each_ns(make_null_calls)?,
            time(&programs.event_and_look)? - time(&programs.event_alone)?,
            time(&programs.look_in_vain)?,
            time(&programs.charge_call)?,
            time(&programs.charge_run)?,
            time(&programs.pick_queue)?,
            time(&programs.measure_features)?,
        ])
    };
    let rounds = (0..ROUNDS).map(round).collect::<Result<Vec<_>>>()?;
    println!("| Median (range) | ns | Over the first row |\n|---|---|---|");
    for (row, path) in paths.iter().enumerate() {
        let time = spread(rounds.iter().map(|round| round[row]), 0);
        let ratio = spread(rounds.iter().map(|round| round[row] / round[0]), 2);
        println!("| {path} | {time} | {ratio} |");
    }
    Ok(())
}
