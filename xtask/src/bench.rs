//! The benchmark against the rivals: builds what it needs, boots guests until it is done, and reports.

use std::fs;
use std::hash::{DefaultHasher, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

use aegis_bench::{Arm, Collector, Journal, Load, Plan, Setup};
use anyhow::{Context, Result, ensure};

use crate::cargo::{self, Profile, Program};
use crate::guest::{self, Machine};
use crate::outside::EAUDIT;
use crate::tree::Tree;
use crate::{native, process, setup};

const APPLICATION_PACKAGES: &[&str] = &[
    "7zip",
    "gunicorn",
    "nginx",
    "openssl",
    "postmark",
    "python3-django",
    "redis-server",
    "wrk",
];
pub const APPLICATIONS: crate::tree::Tools = ("applications", APPLICATION_PACKAGES);
const RIVALS_VERSION: &str = "1.1.4";
/// In the tree, where a guest that is killed leaves it.
const JOURNAL: &str = "var/tmp/aegis-bench.json";

/// Which part of it runs, and where.
#[derive(clap::Args)]
#[group(id = "subset", multiple = true)]
pub struct Flags {
    /// Only what gives each target a figure, in three rounds
    #[arg(long)]
    quick: bool,
    /// Only these arms
    #[arg(long, value_delimiter = ',')]
    arms: Vec<Arm>,
    /// Only these loads
    #[arg(long, value_delimiter = ',')]
    loads: Vec<Load>,
    /// Only beside these collectors
    #[arg(long, value_delimiter = ',')]
    collectors: Vec<Collector>,
    /// How many rounds [default: 5]
    #[arg(long, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: Option<u8>,
    /// Another build of `aegis`, to run as an arm beside this one
    #[arg(long, value_name = "PROGRAM")]
    baseline: Option<PathBuf>,
    /// Flood this machine and replace its scheduler, in place of a guest's. It needs sched_ext
    #[arg(long)]
    native: bool,
}

fn plan(flags: &Flags) -> Result<Plan> {
    let plan = if flags.quick {
        Plan::quick()
    } else {
        Plan::whole()
    };
    let mut plan = plan.with(&flags.arms, &flags.loads, &flags.collectors);
    if let Some(program) = &flags.baseline {
        ensure!(program.is_file(), "there is no {}", program.display());
        plan = plan.with_baseline();
    }
    ensure!(
        flags.baseline.is_some() || !plan.arms.contains(&Arm::Baseline),
        "the arm baseline needs a program; name one with --baseline"
    );
    plan.rounds = flags.rounds.map_or(plan.rounds, usize::from);
    if plan.collectors.contains(&Collector::Eaudit) && EAUDIT.folder()?.is_none() {
        ensure!(
            flags.collectors.is_empty(),
            "set {} to the folder of a built eAudit; see CONTRIBUTING.md",
            EAUDIT.variable
        );
        println!(
            "==> Not run, since {} is not set: the loads beside eAudit",
            EAUDIT.variable
        );
        plan.collectors
            .retain(|&collector| collector != Collector::Eaudit);
    }
    let legs = plan.legs();
    ensure!(
        !legs.is_empty(),
        "these collectors get none of these loads; see docs/performance.md"
    );
    if let Some(arm) = flags
        .arms
        .iter()
        .find(|&&arm| legs.iter().all(|leg| leg.arm != arm))
    {
        anyhow::bail!(
            "the arm {arm} runs none of these loads beside these collectors; see docs/performance.md"
        );
    }
    Ok(plan)
}

/// Another scheduler, as a program of its own. It stays in the guest's cache.
fn rival(tree: &Tree, name: &str) -> Result<Program> {
    let root = tree.path(&format!("opt/rivals/{RIVALS_VERSION}"));
    let program = root.join("bin").join(name);
    if !program.exists() {
        setup::rivals()?;
        let mut install =
            cargo::command(&["install", "--locked", "--version", RIVALS_VERSION, name]);
        install
            .arg("--root")
            .arg(&root)
            .env("BPF_CLANG", "clang-19");
        // The two share most of what they need.
        install
            .arg("--target-dir")
            .arg(cargo::workspace().join("target/rivals"));
        process::step(
            &format!("Building {name} {RIVALS_VERSION}, from its crate"),
            install,
        )?;
    }
    Ok((name.into(), program))
}

/// An arm's own model. It stays beside its recording, which is made if there is none.
fn model(arm: Arm, name: String) -> Result<Program> {
    let folder = cargo::workspace().join("target/recording");
    let (recording, model) = (folder.join("sysdig.recording"), folder.join(&name));
    if !recording.exists() {
        crate::run_rig(&Machine::default(), "recording sysdig")?;
    }
    let modified = |path: &Path| fs::metadata(path).and_then(|file| file.modified()).ok();
    if modified(&model) < modified(&recording) {
        let programs = cargo::programs(Profile::Release)?;
        let rig = programs.iter().find(|(name, _)| name == "aegis-rig");
        let mut train = Command::new(&rig.context("aegis-rig was not built")?.1);
        train
            .args(["ablate", &arm.to_string()])
            .args([&recording, &model]);
        process::step(&format!("Training the model for {arm}"), train)?;
    }
    Ok((name, model))
}

/// Some rivals read it as they load. With no guest it is this machine's, unless that is in `/proc`.
fn kernel_config(tree: &Tree, guest: Option<&Machine>) -> Result<Option<Program>> {
    let path = match guest {
        Some(machine) => tree.path(&machine.kernel.folder()).join("config"),
        None => format!("/boot/config-{}", native::release()?).into(),
    };
    Ok(path.exists().then(|| ("kernel.config".into(), path)))
}

/// With no guest, it is of a native run.
fn describe(tree: &Tree, guest: Option<&Machine>) -> Result<String> {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo")?;
    let mut models = cpuinfo
        .lines()
        .filter_map(|line| line.strip_prefix("model name\t: "));
    let (cores, model) = (models.clone().count(), models.next().unwrap_or("unknown"));
    let kernel = match guest {
        Some(machine) => format!("{machine}, {}", guest::accelerator(tree, machine)?.0),
        None => format!("Linux {}, natively", native::release()?),
    };
    Ok(format!("{kernel}, on a host with {cores} CPUs ({model})"))
}

fn hash(programs: &[Program]) -> Result<String> {
    let (mut hasher, mut programs) = (DefaultHasher::new(), programs.to_vec());
    programs.sort();
    for (_, path) in programs {
        hasher.write(&fs::read(path)?);
    }
    Ok(format!("{:016x}", hasher.finish()))
}

/// The run that was interrupted, if it is this one. Any other is kept beside the results.
fn resume(path: &Path, setup: Setup, results: &Path) -> Result<Journal> {
    match Journal::read(path) {
        Ok(mut journal) if journal.setup == setup => {
            journal.forget_broken_heat();
            println!(
                "==> Going on from an interrupted run. Legs kept: {}",
                journal.outcomes.len()
            );
            return Ok(journal);
        }
        _ if path.exists() => {
            let kept = results.join("interrupted.json");
            fs::create_dir_all(results)?;
            fs::copy(path, &kept)?;
            println!(
                "==> An interrupted run had other flags, programs or hardware. It is now {}",
                kept.display()
            );
        }
        _ => {}
    }
    Ok(Journal::new(setup))
}

/// Runs it, and leaves the results in `target/bench`.
pub fn run(flags: &Flags, machine: Machine) -> Result<()> {
    let (plan, machine) = (plan(flags)?, (!flags.native).then_some(machine));
    if flags.native {
        native::check()?;
    }
    // A recording takes the tree for itself.
    let models = plan
        .arms
        .iter()
        .filter_map(|&arm| Some(model(arm, arm.model()?)));
    let mut programs = models.collect::<Result<Vec<_>>>()?;
    let kernels = Vec::from_iter(machine.map(|machine| machine.kernel));
    let tree = setup::guest_with(&kernels, Some(APPLICATIONS))?;
    programs.extend(cargo::programs(Profile::Release)?);
    programs.extend(Some("aegis-baseline".into()).zip(flags.baseline.clone()));
    for name in plan.arms.iter().filter_map(|arm| arm.scheduler()) {
        programs.push(rival(&tree, name)?);
    }
    programs.extend(kernel_config(&tree, machine.as_ref())?);

    let (path, results) = (tree.path(JOURNAL), cargo::workspace().join("target/bench"));
    let setup = Setup {
        plan,
        machine: describe(&tree, machine.as_ref())?,
        build: hash(&programs)?,
    };
    let mut journal = resume(&path, setup, &results)?;
    journal.write(&path)?;
    let command = format!(
        "mount -t tmpfs tmpfs /boot && ln -s /job/bin/kernel.config /boot/config-$(uname -r) &&
         aegis-rig bench /{JOURNAL}"
    );
    while !journal.is_complete() {
        match &machine {
            Some(machine) => guest::run(&tree, machine, &programs, &command),
            None => native::run(&tree, &programs, &command),
        }?;
        journal = Journal::read(&path)?;
    }

    let (tables, files) = aegis_bench::report(&journal, &results)?;
    println!("\n{tables}");
    files
        .iter()
        .for_each(|file| println!("Wrote {}", file.display()));
    Ok(fs::remove_file(path)?)
}
