//! Real-time tasks, which run above the scheduler.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use aegis_rig::{Collector, Daemon, Flood, Trial, as_real_time};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::signal::Signal;
use nix::unistd::Pid;

use crate::common::*;

#[test]
fn a_real_time_hog_leaves_no_task_stuck() {
    let collector = Collector::standin(&[]).unwrap();
    assert_control_loses(&collector, quick_flood);
    let daemon = Daemon::beside(&collector).unwrap();
    let _hog = compute(&["chrt", "-f", "1", "taskset", "-c", "2"]);
    assert_lossless(&daemon, quick_flood(&collector));
}

#[test]
fn a_real_time_flood_is_named_and_loses_nothing_with_the_scheduler_and_without() {
    let collector = Collector::standin(&[]).unwrap();
    let load = |collector: &Collector| {
        let (mut trial, flood) = (
            Trial::begin(collector).unwrap(),
            Flood::endless(2).start().unwrap(),
        );
        for pid in flood.group().unwrap() {
            shell(&format!("chrt -f -p 1 {pid}"));
        }
        trial.stand_by(Duration::from_secs(4)).unwrap();
        drop(flood);
        trial.end().unwrap()
    };
    assert_control_loses(&collector, load);
    for start in [Daemon::beside, Daemon::braking] {
        let daemon = start(&collector).unwrap();
        // Before Linux 7.0 such a flood can starve its CPU's kernel worker, which ejects the scheduler.
        let (outcome, status) = (load(&collector), daemon.status().unwrap());
        println!("    with Aegis:    {outcome}");
        assert!(outcome.is_lossless() && status.brake.waits > 0);
        assert!(status.flood.unwrap().producer.real_time);
    }
}

/// Keeps its CPU until each sleeper has woken again, or for so long. Returns whether each has.
fn hog_until_all_wake(wakes: &[AtomicU64], longest: Duration) -> bool {
    let before: Vec<_> = wakes.iter().map(|count| count.load(Relaxed)).collect();
    let began = Instant::now();
    while began.elapsed() < longest {
        let mut counts = wakes.iter().zip(&before);
        if counts.all(|(count, &before)| count.load(Relaxed) > before + 1) {
            return true;
        }
    }
    false
}

#[test]
fn a_task_that_is_given_an_idle_cpu_just_as_a_hog_takes_it_is_freed() {
    let daemon = Daemon::start().unwrap();
    let (wakes, is_over) = ([0; 8].map(AtomicU64::new), AtomicBool::new(false));
    let hog = || {
        let mut cpu = CpuSet::new();
        cpu.set(2)?;
        sched_setaffinity(Pid::from_raw(0), &cpu)?;
        // The control: while the daemon is stopped, the hog comes and goes until a task is stuck.
        daemon.child.signal(Signal::SIGSTOP)?;
        let arrivals = (1..5000).find(|_| {
            std::thread::sleep(Duration::from_millis(10));
            !hog_until_all_wake(&wakes, Duration::from_secs(2))
        });
        daemon.child.signal(Signal::SIGCONT)?;
        // It gives up before the kernel's watchdog would.
        Ok((
            arrivals,
            hog_until_all_wake(&wakes, Duration::from_secs(20)),
        ))
    };
    let outcome = std::thread::scope(|scope| {
        for count in &wakes {
            scope.spawn(|| {
                while !is_over.load(Relaxed) {
                    std::thread::sleep(Duration::from_millis(1));
                    count.fetch_add(1, Relaxed);
                }
            });
        }
        let outcome = as_real_time(hog);
        is_over.store(true, Relaxed);
        outcome
    });
    let (arrivals, is_freed) = outcome.unwrap();
    let arrivals = arrivals.expect("no task was stuck in the control");
    println!("\n    stuck at the hog's arrival number {arrivals}");
    assert!(is_freed);
    daemon.stop().unwrap();
}
