//! Compiles BPF programs and generates their skeletons. Build scripts call it.

mod headers;
mod portability;

use std::env;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use libbpf_cargo::SkeletonBuilder;

/// Where the headers are.
const FOLDER: &str = env!("CARGO_MANIFEST_DIR");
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
                "Aegis needs clang {OLDEST_CLANG} or later; install it \
                 (`cargo xtask setup` does, on Debian and Ubuntu), or name it in $CLANG"
            )
        })
}

/// Turns each `<folder>/<name>.bpf.c` into `$OUT_DIR/<name>.skel.rs`.
pub fn skeletons(sources: &[&str]) -> Result<()> {
    compile(sources).map(drop)
}

/// The same, and fails if a program needs more than Linux 5.15 has.
pub fn portable_skeletons(sources: &[&str]) -> Result<()> {
    for object in compile(sources)? {
        let needs = portability::needs_beyond_5_15(&fs::read(&object)?)?;
        ensure!(
            needs.is_empty(),
            "{} must load on Linux 5.15, which lacks {}",
            object.display(),
            needs.join(", ")
        );
    }
    Ok(())
}

/// Compiles C that includes the BPF programs for this machine, into `$OUT_DIR/kernel.so`. Its folder stands in for libbpf.
pub fn native_library(source: &str) -> Result<()> {
    let (folder, _) = source.rsplit_once('/').context("it is in no folder")?;
    println!("cargo::rerun-if-changed={folder}");
    let (clang, out) = prepare()?;
    let status = Command::new(clang)
        .args([
            "-std=gnu11",
            "-O2",
            "-shared",
            "-fPIC",
            "-fvisibility=hidden",
        ])
        .args([
            "-fno-strict-aliasing",
            "-Wall",
            "-Werror",
            "-Wno-unused-function",
        ])
        .args(["-Wno-pointer-bool-conversion", "-Wno-missing-braces"])
        .args([format!("-I{folder}"), format!("-iquote{FOLDER}")])
        .args(["-iquote".as_ref(), out.as_path(), source.as_ref()])
        .arg("-o")
        .arg(out.join("kernel.so"))
        .status()?;
    ensure!(status.success(), "{source} does not compile");
    Ok(())
}

/// Returns the compiler, and the folder that has the generated headers.
fn prepare() -> Result<(String, PathBuf)> {
    println!("cargo::rerun-if-changed={FOLDER}");
    println!("cargo::rerun-if-env-changed=CLANG");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    headers::generate(&out)?;
    Ok((find_clang()?, out))
}

/// Returns the objects.
fn compile(sources: &[&str]) -> Result<Vec<PathBuf>> {
    let (clang, out) = prepare()?;
    let compile_one = |source: &&str| {
        println!("cargo::rerun-if-changed={source}");
        let file = source.rsplit('/').next().unwrap_or(source);
        let name = file.trim_end_matches(".bpf.c");
        let object = out.join(format!("{name}.bpf.o"));
        SkeletonBuilder::new()
            .source(source)
            .obj(&object)
            .clang(&clang)
            .clang_args([
                "-mcpu=v3",
                "-Wall",
                "-Werror",
                &format!("-iquote{FOLDER}"),
                &format!("-iquote{}", out.display()),
            ])
            .build_and_generate(out.join(format!("{name}.skel.rs")))?;
        Ok(object)
    };
    sources.iter().map(compile_one).collect()
}
