//! Runs a few of the guest's tests on an emulated arm64 machine, and builds the image for it.

use std::fs;
use std::process::Stdio;

use anyhow::Result;

use crate::package::{self, Arch};
use crate::tree::{self, Tools};
use crate::{guest, process, setup};

const QEMU: Tools = ("arm64", &["qemu-system-arm", "mmdebstrap", "zstd"]);
/// `opensnoop` is a real collector that Debian has built for this machine.
const TESTS: &str = "any_kernel::doctor_finds_no_obstacle any_kernel::a_flood_loses_nothing \
    any_kernel::a_flood_loses_nothing_under_the_learned_policy described::opensnoop_loses_nothing \
    described::opensnoop_loses_nothing_with_the_brake_alone";

pub fn run() -> Result<()> {
    setup::packager()?;
    let tree = setup::guest_with(&[], Some(QEMU))?;
    let (recipe, memo) = (
        include_str!("../guest/unpack-arm64.sh"),
        tree.path("built/arm64"),
    );
    if !fs::read_to_string(&memo).is_ok_and(|built| built == recipe) {
        process::step(
            "Unpacking Debian 13 for arm64",
            tree.command(recipe, &[tree::mirror()]),
        )?;
        fs::write(memo, recipe)?;
    }
    let programs = package::test_programs(Arch::Aarch64)?;
    let command = format!("tests='{TESTS}'\n{}", include_str!("../guest/run-tests.sh"));
    guest::prepare_job(&tree, &programs, &command)?;
    println!("==> Guest: Linux 6.18 on arm64, 4 CPUs, emulated");
    let qemu = tree.command(include_str!("../guest/boot-arm64.sh"), &[]);
    guest::see_job_through(&tree, qemu, guest::TIME_LIMIT, Stdio::inherit)?;
    package::make(&[Arch::Aarch64])?;
    package::images::make(Arch::Aarch64).map(drop)
}
