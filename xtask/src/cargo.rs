//! Builds what runs in the guest.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::Result;
use serde_json::Value;

use crate::process;

/// Tests use the one, and measurements the other.
#[derive(Clone, Copy)]
pub enum Profile {
    Dev,
    Release,
}

/// The name of a program or a folder in the guest's `/job/bin`, and where it is here.
pub type Program = (String, PathBuf);

/// The root of the checkout.
pub fn workspace() -> &'static Path {
    let xtask = Path::new(env!("CARGO_MANIFEST_DIR"));
    xtask.parent().unwrap_or(xtask)
}

/// Cargo, at the root of the checkout.
pub fn command(arguments: &[&str]) -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or("cargo".into()));
    cargo.current_dir(workspace()).args(arguments);
    // What `cargo run` says of xtask would make build scripts that watch it run again.
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            cargo.env_remove(name);
        }
    }
    cargo
}

/// Runs a command that builds, and returns the programs that it has made.
pub fn built_by(cargo: &mut Command) -> Result<Vec<Program>> {
    cargo.arg("--message-format=json-render-diagnostics");
    let messages = process::output(cargo.stderr(Stdio::inherit()))?;
    let program = |line: &str| -> Option<Program> {
        let message: Value = serde_json::from_str(line).ok()?;
        if message["target"]["kind"][0] == "cdylib" {
            let path = PathBuf::from(message["filenames"][0].as_str()?);
            return Some((path.file_name()?.to_str()?.into(), path));
        }
        let name = message["target"]["name"].as_str()?;
        Some((name.into(), message["executable"].as_str()?.into()))
    };
    Ok(messages.lines().filter_map(program).collect())
}

/// What ships, and `aegis-rig`; in a test build, the guest's tests too, as `guest`, and the example.
pub fn programs(profile: Profile) -> Result<Vec<Program>> {
    let profile: &[&str] = match profile {
        Profile::Dev => &["--all-features", "--test=guest", "--example=publish"],
        Profile::Release => &["--release"],
    };
    let targets = ["--lib", "--bin=aegis", "--bin=eaudit", "--bin=aegis-rig"];
    built_by(
        command(&["build", "--locked", "--workspace"])
            .args(profile)
            .args(targets),
    )
}
