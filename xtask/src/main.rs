//! Builds the test guest, and runs the tests, the demo and the benchmarks in it.

mod cargo;
mod guest;
mod kernel;
mod outside;
mod process;
mod setup;
mod suite;
mod tree;

use std::fs;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

use cargo::Profile;
use guest::Machine;
use kernel::Kernel;

/// Each task first installs what it lacks, and says so.
#[derive(Parser)]
#[command(name = "cargo xtask", bin_name = "cargo xtask")]
struct Arguments {
    #[command(subcommand)]
    task: Task,
}

#[derive(Subcommand)]
enum Task {
    /// Install what the build needs, and nothing for the guest
    Setup,
    /// Hide an attack in a flood, without Aegis and with it, and draw what the collector saw
    Demo,
    /// Run every test, the guest's included
    Test {
        /// Add the repetitions, the long floods and the other kernels
        #[arg(long)]
        full: bool,
        /// Run only the guest's tests whose names contain this
        filter: Option<String>,
    },
    /// Measure a sustained flood under Aegis and under the default scheduler
    Bench {
        /// Compare the policies instead
        #[arg(long)]
        policies: bool,
    },
    /// Record in the guest, and train the shipped model again
    Train,
    /// Run a shell command in the guest, with `aegis` and `aegis-rig` on its path
    Guest {
        /// The kernel to boot
        #[arg(long, value_enum, default_value_t = Kernel::V6_18)]
        kernel: Kernel,
        /// How many CPUs it has
        #[arg(long, default_value_t = 4)]
        cpus: u32,
        /// The command
        command: String,
    },
}

/// Runs `aegis-rig <name>` in the usual guest, and keeps what it writes in `target/<name>`.
fn run_rig(name: &str) -> Result<()> {
    let tree = setup::guest(&[Kernel::V6_18])?;
    let programs = cargo::programs(Profile::Release)?;
    guest::run(
        &tree,
        &Machine::default(),
        &programs,
        &format!("aegis-rig {name} /job/out"),
    )?;
    let kept = cargo::workspace().join("target").join(name);
    fs::create_dir_all(&kept)?;
    for file in fs::read_dir(tree.path("job/out"))? {
        let file = file?;
        let path = kept.join(file.file_name());
        fs::copy(file.path(), &path)?;
        println!("Wrote {}", path.display());
    }
    Ok(())
}

/// Emulation is slow, so only the recording is made in the guest.
fn train() -> Result<()> {
    run_rig("lessons")?;
    let mut aegis = cargo::command(&["run", "--release", "--locked", "--bin=aegis", "--", "train"]);
    process::run(aegis.args([
        "--from=target/lessons/sysdig.recording",
        "--output=models/sysdig.model",
    ]))
}

fn execute(task: Task) -> Result<()> {
    match task {
        Task::Setup => setup::host(),
        Task::Demo => run_rig("demo"),
        Task::Bench { policies } => run_rig(if policies { "policies" } else { "bench" }),
        Task::Train => train(),
        Task::Test { full, filter } => suite::run(full, filter.as_deref()),
        Task::Guest {
            kernel,
            cpus,
            command,
        } => {
            let tree = setup::guest(&[kernel])?;
            let machine = Machine {
                kernel,
                cpus,
                ..Machine::default()
            };
            guest::run(&tree, &machine, &cargo::programs(Profile::Dev)?, &command)
        }
    }
}

fn main() -> ExitCode {
    match execute(Arguments::parse().task) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("xtask: {error:#}");
            ExitCode::FAILURE
        }
    }
}
