use std::fs;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Output};
use std::time::Duration;

use aegis_feed::status::Status;
pub use aegis_rig::Cgroup;
use aegis_rig::{
    Child, Collector, Daemon, Flood, NOBODY, Outcome, Trial, is_anything_attached,
    is_in_full_force, status_when, wait_for,
};

pub type Load = fn(&Collector) -> Outcome;

/// Hundreds of processes walk a directory tree.
pub fn many_processes(collector: &Collector) -> Outcome {
    Trial::of(collector, &Flood::of_processes(288, 2000)).unwrap()
}

/// A quiet host takes a sudden burst, again and again.
pub fn sudden_bursts(collector: &Collector) -> Outcome {
    let mut trial = Trial::begin(collector).unwrap();
    for _ in 0..5 {
        collector.drain().unwrap();
        // Long enough for the consumer's longest back-off, and for the scheduler's timer to slow.
        std::thread::sleep(Duration::from_secs(1));
        trial.flood(&Flood::of_processes(32, 1000)).unwrap();
    }
    trial.end().unwrap()
}

/// One process floods from many threads.
pub fn many_threads(collector: &Collector) -> Outcome {
    Trial::of(collector, &Flood::of_threads(64, 3000)).unwrap()
}

/// Five seconds beside a flood that is running already.
pub fn stand_by(collector: &Collector) -> Outcome {
    let mut trial = Trial::begin(collector).unwrap();
    trial.stand_by(Duration::from_secs(5)).unwrap();
    trial.end().unwrap()
}

/// Several times what the stand-in's rings hold.
pub fn quick_flood(collector: &Collector) -> Outcome {
    Trial::of(collector, &Flood::of_processes(32, 500)).unwrap()
}

pub fn assert_control_loses(collector: &Collector, load: impl Fn(&Collector) -> Outcome) {
    assert!(!is_anything_attached());
    let outcome = load(collector);
    println!("\n    without Aegis: {outcome}");
    assert!(outcome.counts.drops > 0, "the control lost nothing");
}

pub fn assert_lossless(daemon: &Daemon, outcome: Outcome) -> Status {
    assert_nothing_lost(daemon.status().unwrap(), outcome)
}

/// The same, whoever started the daemon.
pub fn assert_lossless_now(outcome: Outcome) -> Status {
    assert_nothing_lost(status_when("an answer", |_| true).unwrap(), outcome)
}

fn assert_nothing_lost(status: Status, outcome: Outcome) -> Status {
    let peak = status
        .feeds
        .iter()
        .map(|feed| feed.peak_fill * 100.0)
        .fold(0.0, f64::max);
    println!(
        "    with Aegis:    {outcome}; so far, peak fill {peak:.0}%, {:.1} s in hold, {:.1} s at red, {} waits",
        status.hold_s, status.red_s, status.brake.waits
    );
    assert!(
        outcome.is_lossless() && is_in_full_force(&status),
        "{status:#?}"
    );
    status
}

/// The load loses events without Aegis, and none under Aegis, `runs` times in a row.
pub fn assert_protected(
    collector: &Collector,
    runs: u32,
    load: impl Fn(&Collector) -> Outcome,
) -> Status {
    assert_protected_by(Daemon::as_shipped, collector, runs, load)
}

/// The same, under a daemon of any kind.
pub fn assert_protected_by(
    start: fn(&Collector) -> anyhow::Result<Daemon>,
    collector: &Collector,
    runs: u32,
    load: impl Fn(&Collector) -> Outcome,
) -> Status {
    assert_control_loses(collector, &load);
    let daemon = start(collector).unwrap();
    let status = (0..runs)
        .map(|_| assert_lossless(&daemon, load(collector)))
        .last();
    daemon.stop().unwrap();
    status.unwrap()
}

/// The same with no scheduler. Returns the daemon too.
pub fn assert_braked(
    collector: &Collector,
    load: impl Fn(&Collector) -> Outcome,
) -> (Daemon, Status) {
    assert_control_loses(collector, &load);
    let daemon = Daemon::braking(collector).unwrap();
    let status = assert_lossless(&daemon, load(collector));
    assert!(!status.attached && status.brake.waits > 0, "{status:#?}");
    (daemon, status)
}

/// Returns once the daemon slows it.
pub fn slowed_flood(processes: u32) -> Child {
    let flood = Flood::endless(processes).start().unwrap();
    let is_slowed = |status: &Status| status.flood.as_ref().is_some_and(|flood| flood.ongoing);
    status_when("the flood", is_slowed).unwrap();
    flood
}

/// The names of the programs behind the host's links, in the order of attaching.
pub fn linked_programs() -> Vec<String> {
    let list = |kind: &str| json_of(&command_of(["bpftool", "-j", kind]).output().unwrap());
    let (links, programs) = (list("link"), list("prog"));
    let name_of = |link: &serde_json::Value| {
        let mut programs = programs.as_array()?.iter();
        let program = programs.find(|it| it["id"] == link["prog_id"])?;
        Some(program["name"].as_str()?.into())
    };
    links
        .as_array()
        .unwrap()
        .iter()
        .filter_map(name_of)
        .collect()
}

pub fn wait_until_no_hook_is_attached() {
    let has_hook = || linked_programs().iter().any(|it| it.starts_with("aegis_"));
    wait_for("the hooks to go", || Ok((!has_hook()).then_some(()))).unwrap();
}

pub fn wait_for_the_daemon_to_leave() {
    let has_left = || !is_anything_attached() && !fs::exists(aegis_feed::SOCKET_PATH).unwrap();
    wait_for("the daemon to leave", || Ok(has_left().then_some(()))).unwrap();
}

/// Stops the daemon that the test's collector has started.
pub fn stop_the_daemon() {
    signal_the_daemon(nix::sys::signal::SIGINT);
    wait_for_the_daemon_to_leave();
}

pub fn pid_of_the_daemon() -> nix::unistd::Pid {
    use nix::sys::socket;
    let client = aegis_feed::Client::connect(aegis_feed::SOCKET_PATH).unwrap();
    let peer = socket::getsockopt(&client, socket::sockopt::PeerCredentials).unwrap();
    nix::unistd::Pid::from_raw(peer.pid())
}

pub fn signal_the_daemon(which: nix::sys::signal::Signal) {
    nix::sys::signal::kill(pid_of_the_daemon(), which).unwrap();
}

/// The lines of a process's output that have this in them.
pub fn lines_with(child: &Child, text: &str) -> Vec<String> {
    let output = child.output().unwrap();
    output
        .lines()
        .filter(|line| line.contains(text))
        .map(Into::into)
        .collect()
}

/// A command, from its words.
pub fn command_of<T: AsRef<std::ffi::OsStr>>(words: impl IntoIterator<Item = T>) -> Command {
    let mut command = Command::new("env");
    command.args(words);
    command
}

pub fn aegis(arguments: &[&str]) -> Command {
    aegis_rig::in_guest().unwrap();
    let mut command = Command::new("aegis");
    command.args(arguments);
    command
}

/// What a command that must fail says.
pub fn complaint(arguments: &[&str]) -> String {
    let output = aegis(arguments).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    String::from_utf8(output.stderr).unwrap()
}

pub fn as_nobody(mut command: Command) -> Command {
    command.uid(NOBODY).gid(NOBODY);
    command
}

pub fn json_of(output: &Output) -> serde_json::Value {
    serde_json::from_slice(&output.stdout).unwrap()
}

/// `run` fails with one sentence that has the cause and the cure, and `doctor` says the same.
pub fn assert_refusal(aegis: impl Fn(&[&str]) -> Command, check: &str, cause: &str, cure: &str) {
    let run = aegis(&["run"]).output().unwrap();
    let sentence = String::from_utf8(run.stderr).unwrap();
    print!("\n    {sentence}");
    assert_eq!(run.status.code(), Some(1));
    assert_eq!(sentence.lines().count(), 1);
    assert!(sentence.contains(cause) && sentence.contains(cure));

    let doctor = aegis(&["doctor"]).output().unwrap();
    assert_eq!(
        (doctor.status.code(), &doctor.stderr[..]),
        (Some(1), &b""[..])
    );
    assert!(
        String::from_utf8_lossy(&doctor.stdout).contains(sentence.strip_prefix("aegis: ").unwrap())
    );
    let report = json_of(&aegis(&["doctor", "--json"]).output().unwrap());
    assert_eq!(
        (&report["ready"], &report["obstacles"][0]["check"]),
        (&false.into(), &check.into())
    );
}

/// Starts a task that only computes. `prefix` is a command that runs another, such as `nice`.
pub fn compute(prefix: &[&str]) -> Child {
    let mut command = Command::new("env");
    let mut child = Child::spawn(command.args(prefix).args(["aegis-rig", "compute"])).unwrap();
    child.wait_for_output("computing").unwrap();
    child
}

/// For how long Aegis has held a cgroup's tasks, added up.
pub fn held_s(cgroup: &str) -> f64 {
    let client = aegis_feed::Client::connect(aegis_feed::SOCKET_PATH).unwrap();
    let mut all = client.activity().unwrap().cgroups.into_iter();
    all.find(|delays| delays.cgroup == format!("/{cgroup}"))
        .map_or(0.0, |delays| delays.held_s)
}

/// The tasks of `cgroup` have together been held for a small part of what each one of a flood has.
pub fn assert_spared(cgroup: &str, flood_cgroup: &str, flood_tasks: u32) {
    let (spared_s, each_s) = (
        held_s(cgroup),
        held_s(flood_cgroup) / f64::from(flood_tasks),
    );
    println!(
        "    {cgroup} was held for {spared_s:.2} s, and each task of the flood for {each_s:.2} s"
    );
    assert!(spared_s < each_s / 4.0);
}

/// How long a new shell takes to run a command.
pub fn time_to_answer(mut shell: Command) -> Duration {
    let began = std::time::Instant::now();
    assert_eq!(
        shell.args(["-c", "echo here"]).output().unwrap().stdout,
        b"here\n"
    );
    began.elapsed()
}

pub fn pins() -> Vec<PathBuf> {
    let entries = fs::read_dir(aegis_feed::PIN_DIR).into_iter().flatten();
    entries.map(|entry| entry.unwrap().path()).collect()
}

/// What a command that must succeed prints.
pub fn output_of(command: &mut Command) -> String {
    let mut child = Child::spawn(command).unwrap();
    child.finish().unwrap();
    child.output().unwrap()
}

pub fn shell(script: &str) -> String {
    output_of(Command::new("sh").args(["-ec", script]))
}

/// The status and the body of a page on the guest's own loopback, once something listens.
pub fn http_get(port: u16, path: &str) -> (u16, String) {
    let get = || {
        let url = format!("http://127.0.0.1:{port}{path}");
        let output = Command::new("curl")
            .args(["-sg", "-w", "%{http_code}", &url])
            .output()?;
        let mut body = String::from_utf8(output.stdout)?;
        let code = body.split_off(body.len() - 3).parse()?;
        Ok(output.status.success().then_some((code, body)))
    };
    wait_for("a server", get).unwrap()
}

/// The exit status and the JSON of `aegis report`, from a time in the record's clock.
pub fn report_since(since_ms: u64, collector: &str) -> (i32, serde_json::Value) {
    let since = jiff::Timestamp::from_millisecond(since_ms as i64)
        .unwrap()
        .to_string();
    let output = aegis(&[
        "report",
        "--json",
        "--since",
        &since,
        "--collector",
        collector,
    ])
    .output()
    .unwrap();
    (output.status.code().unwrap(), json_of(&output))
}

/// Quotes, markup and an escape code, in the 15 bytes of a process's name.
pub const ODD_NAME: &str = "\"'<b>x\x1b[2J&\\";

/// A flood by a program of that name, in a cgroup of that name.
pub fn start_odd_flood() -> (Child, Cgroup) {
    let (cgroup, program) = (Cgroup::new(ODD_NAME), format!("/tmp/{ODD_NAME}"));
    let _ = std::os::unix::fs::symlink("/job/bin/aegis-rig", &program);
    (
        Flood::endless(16)
            .start_from(cgroup.command(&program))
            .unwrap(),
        cgroup,
    )
}
