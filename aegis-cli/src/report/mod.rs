//! `aegis report`: whether the log is whole for a period.

mod charts;
mod fleet;
mod gaps;
mod html;
mod text;
mod times;
mod verdict;
mod words;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};

use aegis_daemon::record::{self, Contents, Fact};
use aegis_feed::{Client, SOCKET_PATH};
use anyhow::{Context, Result, bail, ensure};
use jiff::tz::TimeZone;

use crate::output;
use fleet::Fleet;
use verdict::{Report, Verdict};

/// How long to wait for a running daemon, which writes once a second.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Flags {
    /// The start: a time ago such as 8h, a local time such as "2026-12-24 22:00", or RFC 3339
    #[arg(
        long,
        value_name = "TIME",
        default_value = "24h",
        allow_hyphen_values = true
    )]
    since: String,
    /// The end
    #[arg(
        long,
        value_name = "TIME",
        default_value = "now",
        allow_hyphen_values = true
    )]
    until: String,
    /// Judge only this collector. Give it again for another
    #[arg(long, value_name = "NAME", value_parser = collector_name)]
    collector: Vec<String>,
    /// Read a copy of a host's /var/lib/aegis/record. Several get one verdict
    #[arg(long, value_name = "FOLDER", num_args = 1..)]
    record: Vec<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print one HTML page, with a timeline
    #[arg(long, conflicts_with = "json")]
    html: bool,
}

fn collector_name(name: &str) -> Result<String, &'static str> {
    let is_valid = aegis_feed::text::is_feed_name(name);
    is_valid
        .then(|| name.into())
        .ok_or("a collector is named by 1 to 31 letters, digits, `-` or `_`")
}

/// Gives a running daemon the time to write the end of the period. The record's age cannot show
/// whether one runs, since the clock may just have been set.
fn read_own(until_ms: u64) -> Result<Contents> {
    let began = Instant::now();
    loop {
        let contents = match record::read(Path::new(record::DIR)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Contents::default(),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                bail!("only root may read {}; run this as root", record::DIR)
            }
            read => read.with_context(|| format!("cannot read {}", record::DIR))?,
        };
        let latest = contents
            .entries
            .iter()
            .rfind(|entry| entry.fact == Fact::Running);
        let written_ms = latest.map_or(0, |entry| entry.to_ms);
        if written_ms >= until_ms
            || began.elapsed() >= PATIENCE
            || Client::connect(SOCKET_PATH).is_err()
        {
            return Ok(contents);
        }
        std::thread::sleep(Duration::from_millis(400));
    }
}

/// A pod has a name of its own, so the chart passes its node's.
fn host_name() -> Result<String> {
    let own = nix::sys::utsname::uname()?.nodename().display().to_string();
    Ok(std::env::var("AEGIS_HOST").unwrap_or(own))
}

pub fn run(flags: &Flags) -> Result<ExitCode> {
    let (now_ms, zone) = (record::now_ms(), TimeZone::system());
    let since_ms = times::parse(&flags.since, now_ms, &zone).context("--since")?;
    let until_ms = times::parse(&flags.until, now_ms, &zone).context("--until")?;
    ensure!(
        until_ms <= now_ms,
        "--until is in the future: it is {} here now",
        times::show(now_ms, &zone)
    );
    ensure!(
        since_ms < until_ms,
        "the period is empty: --since is {}, and it ends at {}",
        times::show(since_ms, &zone),
        times::show(until_ms, &zone)
    );
    let judge = |contents: Contents, host: String| {
        Report::of(&contents, host, (since_ms, until_ms), &flags.collector)
    };
    let judge_copy = |folder: &PathBuf| -> Result<Report> {
        let host = folder.display().to_string();
        Ok(judge(
            record::read(folder).with_context(|| format!("cannot read {host}"))?,
            host,
        ))
    };
    let report = match &flags.record[..] {
        [] => judge(read_own(until_ms)?, host_name()?),
        [folder] => judge_copy(folder)?,
        folders => {
            let fleet = Fleet::of(folders.iter().map(judge_copy).collect::<Result<_>>()?);
            match flags.html {
                true => output::print(false, &(), html::fleet_page(&fleet))?,
                false => output::print(flags.json, &fleet, &fleet)?,
            }
            return Ok(exit_code(fleet.verdict));
        }
    };
    match flags.html {
        true => output::print(false, &(), html::page(&report, &zone))?,
        false => output::print(flags.json, &report, text::Text(&report, &zone))?,
    }
    Ok(exit_code(report.verdict))
}

fn exit_code(verdict: Verdict) -> ExitCode {
    match verdict {
        Verdict::Whole => ExitCode::SUCCESS,
        Verdict::Unproven => 3.into(),
        Verdict::Incomplete => 4.into(),
    }
}
