//! The container image, for the tests that run it.

use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

use super::Arch;
use crate::{cargo, process, setup, tree};

/// Builds it from the packages that are there, and returns the folder of its archives.
pub fn make(arch: Arch) -> Result<PathBuf> {
    setup::image_builder()?;
    let folder = cargo::workspace().join("target/images");
    let mut script = Command::new("unshare");
    script
        .args(["--mount", "sh", "-c"])
        .args([include_str!("../../guest/build-images.sh"), "sh"])
        .arg(cargo::workspace().join("packaging/Containerfile"))
        .args([&super::folder(), &folder])
        .args([&tree::mirror(), arch.debian_name()]);
    process::step("Building the container image", script).map(|()| folder)
}
