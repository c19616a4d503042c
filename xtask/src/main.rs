//! Builds the test guest, and runs the tests, the demo and the benchmarks in it.

mod arm64;
mod bench;
mod cargo;
mod guest;
mod int3;
mod kernel;
mod native;
mod outside;
mod package;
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
use package::Arch;

const SERVERS: tree::Tools = ("servers", &["nginx", "redis-server"]);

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
    Demo {
        /// The kernel to boot. Debian 12's own has no sched_ext, so there the brake protects alone
        #[arg(long, value_enum, default_value_t = Kernel::V6_1)]
        kernel: Kernel,
    },
    /// Run the tests, the guest's included
    Test {
        /// Add the repetitions, the long tests and the other kernels
        #[arg(long)]
        full: bool,
        /// Run only the tests of this kernel's guests
        #[arg(long, value_enum)]
        kernel: Vec<Kernel>,
        /// Run only the guest's tests whose names contain one of these
        filters: Vec<String>,
    },
    /// Run a few of the guest's tests on an emulated arm64 machine
    Arm64,
    /// Make a .deb, an .rpm and a tarball, in target/package
    Package {
        /// For which machines
        #[arg(long, value_enum, default_values_t = [Arch::X86_64, Arch::Aarch64])]
        arch: Vec<Arch>,
    },
    /// Measure Aegis against its rivals. An interrupted run goes on when it is started again
    Bench {
        /// Run one of the smaller benchmarks instead
        #[arg(value_parser = ["brake", "calm", "real-services", "services", "attaching", "sustained", "paper", "worst-case", "costs", "workloads", "mixes"], conflicts_with = "subset")]
        name: Option<String>,
        /// How many CPUs the guest has
        #[arg(long, default_value_t = 4, conflicts_with = "native", value_parser = clap::value_parser!(u32).range(2..=64))]
        cpus: u32,
        #[command(flatten)]
        flags: bench::Flags,
    },
    /// Mix floods, collector restarts, stress-ng and hotplug, and fail on a drop, an ejection or a leak
    Soak {
        /// For how long
        #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u64).range(1..=35))]
        minutes: u64,
        /// The kernel to boot
        #[arg(long, value_enum, default_value_t = Kernel::V6_18)]
        kernel: Kernel,
    },
    /// Train a shipped model again
    Train {
        /// Which. The first learns in the simulator. The others are the paper's, and record in the guest; eAudit's needs AEGIS_TEST_EAUDIT
        #[arg(default_value = "passes", value_parser = ["passes", "sysdig", "eaudit"])]
        model: String,
    },
    /// Compare or tune the policies in the simulator
    #[command(disable_help_flag = true)]
    Sim {
        /// What it is to do
        #[arg(allow_hyphen_values = true)]
        words: Vec<String>,
    },
    /// Run a shell command in the guest, with `aegis` and `aegis-rig` on its path
    Guest {
        /// The kernel to boot
        #[arg(long, value_enum, default_value_t = Kernel::V6_18)]
        kernel: Kernel,
        /// How many CPUs it has
        #[arg(long, default_value_t = 4)]
        cpus: u32,
        /// Have systemd run it, as a service
        #[arg(long)]
        systemd: bool,
        /// The command
        command: String,
    },
}

/// Runs `aegis-rig <name> ...` in a guest, and keeps what it writes in `target/<name>`.
fn run_rig(machine: &Machine, words: &str) -> Result<()> {
    let name = words.split(' ').next().unwrap_or(words);
    let tools = match name {
        "services" | "mixes" => Some(SERVERS),
        "workloads" => Some(bench::APPLICATIONS),
        _ => None,
    };
    let tree = setup::guest_with(&[machine.kernel], tools)?;
    let programs = cargo::programs(Profile::Release)?;
    guest::run(
        &tree,
        machine,
        &programs,
        &format!("aegis-rig {words} /job/out"),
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

fn simulator(words: &[String]) -> Result<()> {
    setup::host()?;
    process::run(cargo::command(&["run", "--locked", "--package=aegis-sim", "--"]).args(words))
}

/// Emulation is slow, so only the recording is made in the guest.
fn train(collector: &str) -> Result<()> {
    anyhow::ensure!(
        collector != outside::EAUDIT.name || outside::EAUDIT.folder()?.is_some(),
        "set {} to the folder of a built eAudit; see CONTRIBUTING.md",
        outside::EAUDIT.variable
    );
    run_rig(&Machine::default(), &format!("recording {collector}"))?;
    let mut aegis = cargo::command(&["run", "--release", "--locked", "--bin=aegis", "--", "train"]);
    process::run(aegis.args([
        format!("--from=target/recording/{collector}.recording"),
        format!("--output=models/{collector}.model"),
    ]))
}

/// Runs `aegis-rig <name>` on this machine's own cores. Any servers come from the guest's tree.
fn bench_here(name: &str, has_servers: bool) -> Result<()> {
    let tree = has_servers
        .then(|| setup::guest_with(&[], Some(SERVERS)))
        .transpose()?;
    let programs = std::collections::BTreeMap::from_iter(cargo::programs(Profile::Release)?);
    let mut rig = std::process::Command::new(&programs["aegis-rig"]);
    process::run(
        rig.arg(name)
            .arg(&programs["aegis"])
            .args(tree.iter().map(|it| it.path(""))),
    )
}

fn execute(task: Task) -> Result<()> {
    match task {
        Task::Setup => setup::host(),
        Task::Arm64 => arm64::run(),
        Task::Package { arch } => package::make(&arch),
        Task::Demo { kernel } => run_rig(&Machine::on(kernel), "demo"),
        Task::Bench { name, cpus, flags } => {
            let machine = Machine {
                cpus,
                ..Machine::default()
            };
            match name.as_deref() {
                None => bench::run(&flags, machine),
                Some("brake") => bench_here("real-cores", false),
                Some(name @ ("calm" | "real-services")) => bench_here(name, true),
                Some(name) => run_rig(&machine, name),
            }
        }
        Task::Sim { words } => simulator(&words),
        Task::Soak { minutes, kernel } => {
            let (tree, command) = (
                setup::guest(&[kernel])?,
                format!("aegis-rig soak {minutes}"),
            );
            guest::run(
                &tree,
                &Machine::on(kernel),
                &cargo::programs(Profile::Release)?,
                &command,
            )
        }
        Task::Train { model } if model == "passes" => {
            simulator(&["train".into(), "models/passes.model".into()])
        }
        Task::Train { model } => train(&model),
        Task::Test {
            full,
            kernel,
            filters,
        } => suite::run(full, &kernel, &filters),
        Task::Guest {
            kernel,
            cpus,
            systemd,
            command,
        } => {
            let tree = setup::guest(&[kernel])?;
            let machine = Machine {
                kernel,
                cpus,
                has_systemd: systemd,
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
