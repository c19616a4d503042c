//! Records the bursts of real programs, for the simulator to replay.

use std::cell::RefCell;
use std::fmt::Write;
use std::fs;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use libbpf_rs::RingBufferBuilder;
use libbpf_rs::skel::{OpenSkel, Skel, SkelBuilder};

use crate::flood::Work;
use crate::services::server::{KINDS, Server};
use crate::{Child, Flood, NOBODY, flood};

#[allow(clippy::undocumented_unsafe_blocks, unsafe_op_in_unsafe_fn)]
mod bursts {
    include!(concat!(env!("OUT_DIR"), "/bursts.skel.rs"));
}

/// Batch work that no model is trained on.
pub(crate) const CHECKSUM: &str = "head -c 100M /dev/zero | sha256sum >/dev/null";
const SCRIPTED: [(&str, Role); 7] = [
    ("django", Role::Service),
    ("http-server", Role::Service),
    ("compile", Role::Batch),
    ("archive", Role::Batch),
    ("checksum", Role::Batch),
    ("find", Role::Flood),
    ("postmark", Role::Flood),
];
/// Of each workload, the last so many are kept.
const MOST_BURSTS: usize = 100;
/// A server's sleep between two requests. A longer one is its own timer's, and a shorter one is part of a request.
const BETWEEN_REQUESTS_NS: Range<u64> = 10_000_000..400_000_000;
/// A batch's tasks are replayed one after another, so none waits for another for longer than this.
const LONGEST_BATCH_SLEEP_NS: u64 = 200_000;

#[derive(Clone, Copy)]
enum Role {
    Service,
    Batch,
    Flood,
}

/// `struct burst` in `bursts.bpf.c`.
#[derive(Clone, Copy)]
struct Burst {
    task: u64,
    slept_ns: u64,
    cpu_ns: u64,
    calls: u64,
    wakes: u64,
}

/// Makes one burst of each of a service's requests, and keeps only the busiest task of a flood.
fn tidy(mut bursts: Vec<Burst>, role: Role) -> Vec<Burst> {
    match role {
        Role::Service => {
            bursts.retain(|it| it.slept_ns < BETWEEN_REQUESTS_NS.end);
            let requests = bursts.chunk_by(|_, next| next.slept_ns < BETWEEN_REQUESTS_NS.start);
            let merge = |parts: &[Burst]| {
                let total = |of: fn(&Burst) -> u64| parts.iter().map(of).sum();
                Burst {
                    task: 0,
                    cpu_ns: total(|it| it.cpu_ns),
                    calls: total(|it| it.calls),
                    ..parts[0]
                }
            };
            return requests.skip(1).map(merge).collect();
        }
        Role::Batch => bursts
            .iter_mut()
            .for_each(|it| it.slept_ns = it.slept_ns.min(LONGEST_BATCH_SLEEP_NS)),
        Role::Flood => {
            let calls_of = |task: &u64| {
                bursts
                    .iter()
                    .filter(|it| it.task == *task)
                    .map(|it| it.calls)
                    .sum::<u64>()
            };
            let busiest = bursts.iter().map(|it| it.task).max_by_key(calls_of);
            bursts.retain(|it| Some(it.task) == busiest);
        }
    }
    bursts
}

/// A line for each burst. Tasks are numbered from 0.
fn text_of(bursts: &[Burst]) -> Result<String> {
    let (mut text, mut tasks) = (
        String::from("task slept_us cpu_us calls wakes\n"),
        Vec::new(),
    );
    for burst in &bursts[bursts.len().saturating_sub(MOST_BURSTS)..] {
        if !tasks.contains(&burst.task) {
            tasks.push(burst.task);
        }
        let number = tasks.iter().take_while(|&&it| it != burst.task).count();
        let [slept_us, cpu_us] = [burst.slept_ns, burst.cpu_ns].map(|it| it / 1000);
        writeln!(
            text,
            "{number} {slept_us} {cpu_us} {} {}",
            burst.calls, burst.wakes
        )?;
    }
    Ok(text)
}

/// Writes `<name>.txt` for each, in a directory.
pub fn record(out: &Path) -> Result<()> {
    let mut storage = MaybeUninit::uninit();
    let mut recorder = bursts::BurstsSkelBuilder::default()
        .open(&mut storage)?
        .load()?;
    recorder.attach()?;
    let (seen, mut reader) = (RefCell::new(Vec::new()), RingBufferBuilder::new());
    reader.add(&recorder.maps.bursts, |bytes| {
        let [task, slept_ns, cpu_ns, calls, wakes] =
            std::array::from_fn(|at| u64::from_ne_bytes(bytes.as_chunks().0[at]));
        seen.borrow_mut().push(Burst {
            task,
            slept_ns,
            cpu_ns,
            calls,
            wakes,
        });
        0
    })?;
    let reader = reader.build()?;
    let take = || reader.consume().map(|()| seen.take());
    let keep = |name: &str, role: Role| {
        println!("Recorded {name}");
        anyhow::Ok(fs::write(
            out.join(format!("{name}.txt")),
            text_of(&tidy(take()?, role))?,
        )?)
    };

    // Each has a user of its own, since a server stays until the guest ends.
    let user = &mut recorder
        .maps
        .bss_data
        .as_deref_mut()
        .context("it has no variables")?
        .user;
    for ((name, role), own) in SCRIPTED.into_iter().zip(60_000..) {
        *user = own;
        let (folder, mut script) = (flood::open_directory()?, Command::new("sh"));
        script.args(["-c", include_str!("workloads.sh"), "sh", name, CHECKSUM]);
        script.current_dir(&folder).env("TMPDIR", folder.path());
        let mut child = Child::spawn(script.env("RECORDED", own.to_string()))?;
        child.wait_for_output("is warm")?;
        take()?;
        child.finish()?;
        keep(name, role)?;
    }
    *user = NOBODY;
    for kind in KINDS {
        let server = Server::start(kind, Path::new("/"), NOBODY)?;
        server.answers_in(Duration::from_secs(1))?;
        take()?;
        server.serve(50.0, Duration::from_secs(1))?;
        keep(&kind.name.to_lowercase(), Role::Service)?;
    }
    for (name, work, opens) in [
        ("imitate", Work::Imitate, 600),
        ("open", Work::Open, 20_000),
    ] {
        take()?;
        Flood {
            work,
            ..Flood::of_threads(1, opens)
        }
        .start()?
        .finish()?;
        keep(name, Role::Flood)?;
    }
    Ok(())
}
