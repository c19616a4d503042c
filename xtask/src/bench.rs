//! The benchmark against the rivals: builds what it needs, boots guests until it is done, and reports.

use std::fs;
use std::hash::{DefaultHasher, Hasher};
use std::path::Path;

use aegis_bench::{Arm, Collector, Journal, Load, Plan, Setup};
use anyhow::{Result, ensure};

use crate::cargo::{self, Profile, Program};
use crate::guest::{self, Machine};
use crate::outside::EAUDIT;
use crate::tree::Tree;
use crate::{process, setup};

const APPLICATIONS: &[&str] = &[
    "7zip",
    "gunicorn",
    "nginx",
    "openssl",
    "postmark",
    "python3-django",
    "redis-server",
    "wrk",
];
const RIVALS_VERSION: &str = "1.1.4";
/// In the tree, where a guest that is killed leaves it.
const JOURNAL: &str = "var/tmp/aegis-bench.json";

/// Which part of it runs.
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
}

fn plan(flags: &Flags) -> Result<Plan> {
    let plan = if flags.quick {
        Plan::quick()
    } else {
        Plan::whole()
    };
    let mut plan = plan.with(&flags.arms, &flags.loads, &flags.collectors);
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
        "nothing is left to run: eAudit is measured only on find and nginx"
    );
    if let Some(arm) = flags
        .arms
        .iter()
        .find(|&&arm| legs.iter().all(|leg| leg.arm != arm))
    {
        anyhow::bail!("the arm {arm} runs none of these loads; see docs/performance.md");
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

fn describe(tree: &Tree, machine: &Machine) -> Result<String> {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo")?;
    let mut models = cpuinfo
        .lines()
        .filter_map(|line| line.strip_prefix("model name\t: "));
    let (cores, model) = (models.clone().count(), models.next().unwrap_or("unknown"));
    let (how, _) = guest::accelerator(tree, machine)?;
    Ok(format!(
        "{machine}, {how}, on a host with {cores} CPUs ({model})"
    ))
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
            journal.forget_broken_round();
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
    Ok(Journal {
        setup,
        outcomes: Vec::new(),
    })
}

/// Runs it, and leaves the results in `target/bench`.
pub fn run(flags: &Flags) -> Result<()> {
    let (plan, machine) = (plan(flags)?, Machine::default());
    let tree = setup::guest_with(&[machine.kernel], Some(("applications", APPLICATIONS)))?;
    let mut programs = cargo::programs(Profile::Release)?;
    for name in plan.arms.iter().filter_map(|arm| arm.scheduler()) {
        programs.push(rival(&tree, name)?);
    }

    let (path, results) = (tree.path(JOURNAL), cargo::workspace().join("target/bench"));
    let setup = Setup {
        plan,
        machine: describe(&tree, &machine)?,
        build: hash(&programs)?,
    };
    let mut journal = resume(&path, setup, &results)?;
    journal.write(&path)?;
    while !journal.pending().is_empty() {
        guest::run(
            &tree,
            &machine,
            &programs,
            &format!("aegis-rig bench /{JOURNAL}"),
        )?;
        journal = Journal::read(&path)?;
    }

    let (tables, files) = aegis_bench::report(&journal, &results)?;
    println!("\n{tables}");
    files
        .iter()
        .for_each(|file| println!("Wrote {}", file.display()));
    Ok(fs::remove_file(path)?)
}
