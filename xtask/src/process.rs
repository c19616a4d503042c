//! Runs other programs, and shows how they are getting on.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, IsTerminal};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

/// How much of a failed step's output is shown.
const TAIL_LINES: usize = 40;

fn cannot_run(command: &Command) -> String {
    format!("cannot run {}", command.get_program().display())
}

/// Runs a command with its output on show.
pub fn run(command: &mut Command) -> Result<()> {
    let status = command.status().with_context(|| cannot_run(command))?;
    ensure!(status.success(), "{command:?} failed ({status})");
    Ok(())
}

/// What a command prints, if it succeeds.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| cannot_run(command))?;
    ensure!(
        output.status.success(),
        "{command:?} failed ({})",
        output.status
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// Runs a long and talkative command, showing only its latest line. If it fails, shows its last.
pub fn step(title: &str, mut command: Command) -> Result<()> {
    println!("==> {title}");
    let (reader, writer) = std::io::pipe()?;
    command
        .stdin(Stdio::null())
        .stdout(writer.try_clone()?)
        .stderr(writer);
    let mut child = command.spawn().with_context(|| cannot_run(&command))?;
    drop(command);

    let (start, end, period) = match std::io::stderr().is_terminal() {
        true => ("\r\x1b[K", "", Duration::from_millis(100)),
        false => ("", "\n", Duration::from_secs(20)),
    };
    let (began, mut shown) = (Instant::now(), Instant::now());
    let mut tail = VecDeque::new();
    for line in BufReader::new(reader).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).into_owned();
        if shown.elapsed() >= period {
            shown = Instant::now();
            let brief: String = line.chars().filter(|c| !c.is_control()).take(66).collect();
            eprint!("{start}    {:3} s  {brief}{end}", began.elapsed().as_secs());
        }
        tail.push_back(line);
        tail.drain(..tail.len().saturating_sub(TAIL_LINES));
    }
    let status = child.wait()?;
    if !status.success() {
        eprintln!("{start}{}", Vec::from(tail).join("\n"));
        bail!("this step failed ({status}): {title}");
    }
    eprintln!("{start}    done in {} s", began.elapsed().as_secs());
    Ok(())
}
