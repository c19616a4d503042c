//! The programs that run inside the test guest.

use std::path::PathBuf;

use aegis_rig::standin::Standin;
use aegis_rig::standin_eaudit::StandinEaudit;
use aegis_rig::{
    Flood, attaching, bench, costs, demo, logger, paper, real_cores, recording, services, soak,
    sustained, workloads, worst_case,
};
use anyhow::Result;
use clap::Parser;

/// The programs that run inside the test guest.
#[derive(Parser)]
enum Program {
    /// Walk a directory tree from many tasks
    Flood(Flood),
    /// Be a collector
    Standin(Standin),
    /// Be a collector with eAudit's maps
    Eaudit(StandinEaudit),
    /// Compute for ever, and make no system call
    Compute {
        #[arg(long, default_value_t = 1)]
        threads: u32,
    },
    /// Wake every few milliseconds, and do nothing
    Wake,
    /// Have io_uring's threads poll for ever
    PollRings { threads: u32 },
    /// Compute in one of the scheduler's queues
    Placed(worst_case::Placed),
    /// Copy a collector's output, and log the messages in a FIFO
    Logger { fifo: PathBuf },
    /// Mix floods, restarts, stress and hotplug
    Soak { minutes: u64 },
    /// Run the paper's worst cases, and write the figures in a directory
    WorstCase { out: PathBuf },
    /// Measure the daemon and a switch, and write the figures in a directory
    Costs { out: PathBuf },
    /// Replay the case study, and draw it in a directory
    Demo { out: PathBuf },
    /// Measure a sustained flood, and write the figures in a directory
    Sustained { out: PathBuf },
    /// Run the legs of the benchmark that a journal lacks
    Bench { journal: PathBuf },
    /// Train the model of one of the benchmark's arms
    Ablate {
        arm: aegis_bench::Arm,
        recording: PathBuf,
        model: PathBuf,
    },
    /// Measure one latency, and print it in seconds
    Latency { load: aegis_bench::Load },
    /// Measure the brake on this machine's own cores, with this `aegis`
    RealCores { aegis: PathBuf },
    /// Measure what a calm host pays, likewise, with the servers in this tree
    Calm { aegis: PathBuf, tree: PathBuf },
    /// Measure services beside a flood, likewise
    RealServices { aegis: PathBuf, tree: PathBuf },
    /// The same in the guest, and write the figures in a directory
    Services { out: PathBuf },
    /// Measure a fork while the scheduler comes and goes, and write the figures in a directory
    Attaching { out: PathBuf },
    /// Be one of the loads on this machine's own cores
    Load(real_cores::Load),
    /// Compare the policies on mixes of services, batch work and a flood, and write the figures in a directory
    Mixes { out: PathBuf },
    /// Compare the shipped model with constant ones under `paper`, and write the figures in a directory
    Paper { out: PathBuf },
    /// Record the simulator's workloads, in a directory
    Workloads { out: PathBuf },
    /// Record what a shipped model is trained on, in a directory
    Recording { collector: String, out: PathBuf },
}

fn keep(figures: &str, path: PathBuf) -> Result<()> {
    print!("{figures}");
    Ok(std::fs::write(path, figures)?)
}

fn main() -> Result<()> {
    let program = Program::parse();
    let is_safe_anywhere = match &program {
        Program::Standin(standin) => standin.only_user.is_some(),
        other => matches!(
            other,
            Program::Ablate { .. }
                | Program::RealCores { .. }
                | Program::Calm { .. }
                | Program::RealServices { .. }
                | Program::Load(_)
        ),
    };
    if !is_safe_anywhere {
        aegis_rig::in_guest()?;
    }
    match program {
        Program::Flood(flood) => flood.run(),
        Program::Standin(standin) => standin.run(),
        Program::Eaudit(eaudit) => eaudit.run(),
        Program::Compute { threads } => aegis_rig::compute(threads),
        Program::Wake => loop {
            std::thread::sleep(std::time::Duration::from_millis(5));
        },
        Program::PollRings { threads } => aegis_rig::poll_rings(threads),
        Program::Placed(placed) => placed.run(),
        Program::Logger { fifo } => logger::log(&fifo),
        Program::Soak { minutes } => soak::run(minutes),
        Program::WorstCase { out } => worst_case::run(&out),
        Program::Costs { out } => costs::run(&out),
        Program::Demo { out } => demo::show(&out).map(drop),
        Program::Sustained { out } => sustained::run(&out),
        Program::Bench { journal } => bench::run(&journal),
        Program::Ablate {
            arm,
            recording,
            model,
        } => bench::ablation::train(arm, &recording, &model),
        Program::Latency { load } => bench::latency::run(load),
        Program::RealCores { aegis } => real_cores::run(&aegis),
        Program::Calm { aegis, tree } => {
            real_cores::calm::run(&aegis, &tree).map(|text| print!("{text}"))
        }
        Program::RealServices { aegis, tree } => {
            services::run(services::Place::RealCores(&aegis, &tree)).map(|text| print!("{text}"))
        }
        Program::Services { out } => keep(
            &services::run(services::Place::Guest)?,
            out.join("services.md"),
        ),
        Program::Attaching { out } => keep(&attaching::run()?, out.join("attaching.md")),
        Program::Load(load) => load.run(),
        Program::Mixes { out } => keep(&services::mixes::run()?, out.join("mixes.md")),
        Program::Paper { out } => paper::run(&out),
        Program::Workloads { out } => workloads::record(&out),
        Program::Recording { collector, out } => recording::record(&collector, &out),
    }
}
