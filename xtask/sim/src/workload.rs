//! The programs that `cargo xtask bench workloads` has recorded, in `workloads/`.

use anyhow::{Context, Result};

/// What a task does between two sleeps.
#[derive(Clone, Copy, Debug, Default)]
pub struct Burst {
    /// Which of the program's tasks it is.
    pub task: u64,
    /// Before it.
    pub slept_ns: u64,
    /// On a CPU.
    pub cpu_ns: u64,
    /// Its system calls.
    pub calls: u64,
    /// How many other tasks it wakes.
    pub wakes: u64,
}

macro_rules! recorded {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../workloads/", $name, ".txt")))),*] };
}

const RECORDED: [(&str, &str); 11] = recorded!(
    "archive",
    "checksum",
    "compile",
    "django",
    "find",
    "http-server",
    "imitate",
    "nginx",
    "open",
    "postmark",
    "redis"
);

fn parse(line: &str) -> Option<Burst> {
    let numbers: Vec<u64> = line
        .split(' ')
        .map(str::parse)
        .collect::<Result<_, _>>()
        .ok()?;
    let [task, slept_us, cpu_us, calls, wakes] = numbers[..].try_into().ok()?;
    Some(Burst {
        task,
        slept_ns: 1000 * slept_us,
        cpu_ns: 1000 * cpu_us,
        calls,
        wakes,
    })
}

/// A program's bursts, task after task.
pub fn bursts_of(name: &str) -> Result<Vec<Burst>> {
    let (_, text) = RECORDED
        .iter()
        .find(|it| it.0 == name)
        .with_context(|| format!("{name} has not been recorded"))?;
    let burst =
        |line: &str| parse(line).with_context(|| format!("{name}: `{line}` is not five numbers"));
    let mut bursts = text
        .lines()
        .skip(1)
        .map(burst)
        .collect::<Result<Vec<_>>>()?;
    bursts.sort_by_key(|burst| burst.task);
    Ok(bursts)
}
