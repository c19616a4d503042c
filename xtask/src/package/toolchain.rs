//! Builds what ships against Debian 11's libraries, so that it needs glibc 2.31 at most.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;

use crate::{cargo, process, tree};

const LIBRARIES: &str = "libc6-dev,libgcc-10-dev,libelf-dev,zlib1g-dev";
const OLD_RELEASES: &str = "http://archive.debian.org/debian";
const NEWEST_GLIBC: u32 = 31;
/// A sysroot's links must not lead to this machine's own libraries.
const CONFINE_LINKS: &str = r#"find "$0" -type l -lname '/*' | while read -r link; do
    ln -sfnr "$0$(readlink "$link")" "$link"; done"#;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Arch {
    #[value(name = "x86_64")]
    X86_64,
    Aarch64,
}

impl Arch {
    pub fn name(self) -> &'static str {
        match self {
            Self::X86_64 => "x86_64",
            Self::Aarch64 => "aarch64",
        }
    }

    /// Containers use these too.
    pub fn debian_name(self) -> &'static str {
        match self {
            Self::X86_64 => "amd64",
            Self::Aarch64 => "arm64",
        }
    }

    fn target(self) -> String {
        format!("{}-unknown-linux-gnu", self.name())
    }
}

fn sysroot(arch: Arch, work: &Path) -> Result<PathBuf> {
    let root = work.join(format!("sysroot-{}", arch.name()));
    let done = root.join("done");
    if done.exists() {
        return Ok(root);
    }
    let extract = |mirror: &str| {
        if root.exists() {
            fs::remove_dir_all(&root)?;
        }
        let mut command = Command::new("mmdebstrap");
        command
            .args([
                "--variant=extract",
                "--mode=chrootless",
                "--skip=check/qemu,check/chrootless",
            ])
            .args([
                "--keyring=/usr/share/keyrings/",
                &format!("--include={LIBRARIES}"),
            ])
            .args([
                &format!("--architectures={}", arch.debian_name()),
                "bullseye",
            ])
            .arg(&root)
            .arg(format!("deb {mirror} bullseye main"));
        process::step(
            &format!("Unpacking Debian 11's libraries for {}", arch.name()),
            command,
        )
    };
    extract(&tree::mirror()).or_else(|_| extract(OLD_RELEASES))?;
    process::run(Command::new("sh").args(["-ec", CONFINE_LINKS]).arg(&root))?;
    fs::write(done, "")?;
    Ok(root)
}

fn ensure_standard_library(target: &str) -> Result<()> {
    let folder =
        process::output(Command::new("rustc").args(["--print=target-libdir", "--target", target]))?;
    if !Path::new(folder.trim()).exists() {
        process::run(Command::new("rustup").args(["target", "add", target])).with_context(
            || format!("install Rust's standard library for {target}, or leave it out with --arch"),
        )?;
    }
    Ok(())
}

/// The newest release of glibc 2 whose symbols a program needs.
fn glibc_needed(versions: &str) -> Option<u32> {
    let minor = |rest: &str| {
        rest.split(|letter: char| !letter.is_ascii_digit())
            .next()?
            .parse()
            .ok()
    };
    versions.split("GLIBC_2.").skip(1).filter_map(minor).max()
}

/// `cargo build`, for a machine.
pub fn cargo_build(arch: Arch, work: &Path) -> Result<Command> {
    let target = arch.target();
    ensure_standard_library(&target)?;
    let (root, compiler) = (
        sysroot(arch, work)?,
        work.join(format!("cc-{}", arch.name())),
    );
    let script = format!(
        "#!/bin/sh\nexec clang-19 --target={target} --sysroot='{}' -fuse-ld=lld-19 -Qunused-arguments \"$@\"\n",
        root.display()
    );
    fs::write(&compiler, script)?;
    fs::set_permissions(&compiler, fs::Permissions::from_mode(0o755))?;

    let variable = target.replace('-', "_");
    let mut command = cargo::command(&["build", "--locked", "--target", &target]);
    command
        .env("CARGO_TARGET_DIR", work)
        .env("CARGO_PROFILE_RELEASE_STRIP", "symbols")
        .env(format!("CC_{variable}"), &compiler)
        .env(
            format!("CARGO_TARGET_{}_LINKER", variable.to_uppercase()),
            &compiler,
        );
    Ok(command)
}

/// Returns the folder that has the programs.
pub fn build(arch: Arch, work: &Path, programs: &[&str]) -> Result<PathBuf> {
    let words = [
        "--release",
        "-paegis-cli",
        "-paegis-plugin",
        "-peaudit-adapter",
    ];
    process::run(cargo_build(arch, work)?.args(words))?;

    let folder = work.join(arch.target()).join("release");
    for program in programs {
        let versions = process::output(
            Command::new("readelf")
                .arg("--version-info")
                .arg(folder.join(program)),
        )?;
        let needed = glibc_needed(&versions)
            .with_context(|| format!("{program} names no release of glibc"))?;
        ensure!(needed <= NEWEST_GLIBC, "{program} needs glibc 2.{needed}");
    }
    Ok(folder)
}

#[cfg(test)]
mod tests {
    #[test]
    fn releases_of_glibc_are_compared_as_numbers() {
        assert_eq!(
            super::glibc_needed("(GLIBC_2.9) GCC_4.2.0 GLIBC_2.34 GLIBC_2.2.5"),
            Some(34)
        );
    }
}
