//! Compiles BPF programs and generates their skeletons. Build scripts include this file.

use std::env;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use libbpf_cargo::SkeletonBuilder;

/// Older ones lack the atomics and the 64-bit enum relocations that the scheduler uses.
const OLDEST_CLANG: u32 = 17;

fn major_version(clang: &str) -> Option<u32> {
    let output = Command::new(clang).arg("-dumpversion").output().ok()?;
    let version = String::from_utf8(output.stdout).ok()?;
    version.split('.').next()?.parse().ok()
}

fn find_clang() -> Result<String> {
    let versioned = (OLDEST_CLANG..=30).map(|major| format!("clang-{major}"));
    let mut names = ["clang".to_owned()].into_iter().chain(versioned);
    env::var("CLANG")
        .ok()
        .or_else(|| names.find(|name| major_version(name) >= Some(OLDEST_CLANG)))
        .with_context(|| {
            format!(
                "the scheduler needs clang {OLDEST_CLANG} or later; install it \
                 (`cargo xtask setup` does, on Debian and Ubuntu), or name it in $CLANG"
            )
        })
}

/// Turns each `<dir>/<name>.bpf.c` into `$OUT_DIR/<name>.skel.rs`. `headers` is the `bpf` folder.
pub fn skeletons(headers: &str, sources: &[(&str, &str)]) -> Result<()> {
    println!("cargo::rerun-if-changed={headers}");
    println!("cargo::rerun-if-env-changed=CLANG");
    let clang = find_clang()?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    for (dir, name) in sources {
        println!("cargo::rerun-if-changed={dir}");
        SkeletonBuilder::new()
            .source(format!("{dir}/{name}.bpf.c"))
            .obj(out.join(format!("{name}.bpf.o")))
            .clang(&clang)
            .clang_args(["-mcpu=v3", "-Wall", "-Werror", "-iquote", headers])
            .build_and_generate(out.join(format!("{name}.skel.rs")))?;
    }
    Ok(())
}
