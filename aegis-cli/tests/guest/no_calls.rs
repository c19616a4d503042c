//! Events that come with no system call.

use std::fs;

use aegis_rig::flood::Work;
use aegis_rig::{Collector, Daemon, Flood, Trial, wait_for};

use crate::common::*;

pub fn wait_for_pin(daemon: &Daemon, program: &str) {
    let pin = std::path::Path::new(aegis_feed::GUARD_PIN_DIR).join(program);
    wait_for(program, || {
        let log = daemon.child.output()?;
        assert!(!log.contains("no safe point"), "{log}");
        Ok(pin.exists().then_some(()))
    })
    .unwrap();
}

fn flood_of(work: Work, processes: u32, events: u32) -> impl Fn(&Collector) -> aegis_rig::Outcome {
    move |collector| {
        let mut flood = Flood::of_processes(processes, events);
        flood.work = work;
        let trial = Trial::begin(collector).unwrap();
        flood.start().unwrap().finish().unwrap();
        trial.end().unwrap()
    }
}

/// With the scheduler, if the kernel can have it, and without.
fn assert_guarded(
    collector: &Collector,
    hook: &str,
    load: impl Fn(&Collector) -> aegis_rig::Outcome,
) {
    assert_control_loses(collector, &load);
    let starts = [Daemon::braking, Daemon::beside];
    for start in &starts[..1 + usize::from(aegis_rig::has_sched_ext())] {
        let daemon = start(collector).unwrap();
        wait_for_pin(&daemon, hook);
        let outcome = load(collector);
        let status = daemon.status().unwrap();
        println!("    with Aegis:    {outcome}; {:?}", status.brake);
        // That has how often the kernel has skipped each safe point.
        let programs = || shell("bpftool prog show");
        assert!(outcome.is_lossless(), "{status:#?}\n{}", programs());
        assert_eq!(status.flood.unwrap().producer.name, "aegis-rig");
        daemon.stop().unwrap();
        wait_until_no_hook_is_attached();
    }
}

fn standin_on(tracepoint: &str) -> Collector {
    Collector::standin(&["--tracepoint", tracepoint]).unwrap()
}

#[test]
fn page_faults_lose_nothing_beside_the_real_collector_with_a_fifth_of_a_cpu() {
    let limited = Cgroup::with_own_cpu_share("collector");
    let words = Collector::sinsp_words(Collector::CANARIES, "%fd.name");
    let collector = Collector::start_sinsp(limited.command("env").args(words)).unwrap();
    limited.set("cpu.max", "20000 100000");
    assert_guarded(&collector, "aegis_fault", flood_of(Work::Fault, 8, 32768));
}

#[test]
fn thousands_of_page_faults_in_one_call_lose_nothing() {
    let flood = flood_of(Work::FaultInCalls, 2, 8192);
    assert_guarded(&standin_on("page_fault_kernel"), "aegis_fault", flood);
}

#[test]
fn signals_lose_nothing() {
    let flood = flood_of(Work::Signal, 4, 4000);
    assert_guarded(&standin_on("signal_deliver"), "aegis_signal_end", flood);
}

#[test]
fn thousands_of_threads_that_are_killed_at_once_lose_nothing() {
    let collector = Collector::standin(&["--tracepoint=sched_process_exit", "--event-us=2000"]);
    assert_guarded(
        &collector.unwrap(),
        "aegis_dying",
        flood_of(Work::Die, 1, 4000),
    );
}

#[test]
fn the_requests_of_io_urings_threads_lose_nothing() {
    let mut names = ["io_uring_submit_req", "io_uring_submit_sqe"].into_iter();
    let exists = |name: &&str| fs::exists(format!("/sys/kernel/tracing/events/io_uring/{name}"));
    let name = names.find(|name| exists(name).unwrap()).unwrap();
    let flood = flood_of(Work::Submit, 2, 8192);
    assert_guarded(&standin_on(name), "aegis_uring_end", flood);
}

#[test]
fn with_no_safe_point_the_flood_is_named_and_the_doctor_and_the_log_say_what_is_unguarded() {
    const TRACER: &str = "/proc/sys/kernel/ftrace_enabled";
    let collector = standin_on("signal_deliver");
    wait_for("the tracer to stop", || Ok(fs::write(TRACER, "0").ok())).unwrap();
    let doctor = output_of(&mut aegis(&["doctor"]));
    let mut daemon = Daemon::braking(&collector).unwrap();
    daemon
        .child
        .wait_for_output("named but not slowed")
        .unwrap();
    fs::write(TRACER, "1").unwrap();
    assert!(doctor.contains("no safe point after signals"), "{doctor}");

    flood_of(Work::Signal, 8, 4000)(&collector);
    let status = daemon.status_when("the flood", |it| it.flood.is_some());
    assert_eq!(status.unwrap().flood.unwrap().producer.name, "aegis-rig");
}
