//! The brake. Nothing drains the ring, so a wait ends only at the cap or by giving way.
//!
//! No test fills the ring: beside one that is all but full, any task's call would be charged.

use std::process::Command;
use std::time::Duration;

use aegis_feed::host::has_exited as is_readable;
use aegis_feed::status::Health;

use super::world::{CONSUMER, SLOT, USUAL, World, own_cgroup_id, wait_until};
use crate::{Role, Settings};

fn braking(settings: Settings) -> World {
    let world = World::new(Settings {
        names_producers: false,
        ..settings
    });
    world.guard.lease.renew(Duration::from_secs(60));
    world
}

fn waits(world: &World) -> u64 {
    world.guard.brake_status().waits
}

#[test]
fn a_flood_waits_at_each_call_from_the_hold_mark_and_is_named_and_counted() {
    let mut world = braking(USUAL);
    let mut flood = world.shell();
    flood.write(505);
    assert!(waits(&world) == 0 && !is_readable(world.guard.alarm()));
    flood.write(15);
    let before = waits(&world);
    flood.write(20);
    // The last wait comes after the shell's answer.
    wait_until("each wait", || waits(&world) >= before + 20);
    assert_eq!(world.named(), [flood.pid()]);
    assert!(world.guard.delays().values().any(|it| !it.brake.is_zero()));
    let written = world.guard.bytes_by_call()[2 * nix::libc::SYS_write as usize..][..2]
        .iter()
        .sum::<u64>();
    assert!((250 << 10..300 << 10).contains(&written), "{written}");

    assert!(is_readable(world.guard.alarm()));
    world.guard.clear_alarm().unwrap();
    assert!(!is_readable(world.guard.alarm()));
    let cpus = crate::cpus::list("online").unwrap().len() as f64;
    let least = cpus * 1024.0 / crate::brake::cap().unwrap().as_secs_f64();
    let feed = world.guard.refresh_feed(SLOT);
    assert!((feed.least_drain_bytes_per_s.unwrap() as f64 - least).abs() < 2.0);
}

#[test]
fn a_cgroup_that_is_never_slowed_passes_the_red_mark_unnamed_until_it_is_struck_off() {
    let mut world = braking(USUAL);
    let spared = [(own_cgroup_id(), 0)].into();
    world.guard.set_spared_cgroups(spared).unwrap();
    let mut flood = world.shell();
    flood.write(800);
    assert_eq!((waits(&world), world.named()), (0, vec![]));
    assert!(world.guard.delays()[&own_cgroup_id()].spared_bytes > 500 << 10);
    world.guard.set_spared_cgroups([].into()).unwrap();
    flood.write(30);
    assert!(waits(&world) >= 20);
}

#[test]
fn a_cgroup_with_a_cap_waits_for_no_more_than_that_part_of_its_free_time() {
    let mut world = braking(USUAL);
    let spared = [(own_cgroup_id(), 10)].into();
    world.guard.set_spared_cgroups(spared).unwrap();
    let mut flood = world.shell();
    flood.write(780);
    flood.run("for i in {1..100}; do read -t 0.01 <> <(:); echo; done >/dev/null");
    let delays = world.guard.delays()[&own_cgroup_id()];
    let most = delays.free / 10 + 2 * crate::brake::cap().unwrap();
    assert!(
        !delays.brake.is_zero() && delays.brake <= most,
        "{delays:?}"
    );
}

#[test]
fn a_real_time_flood_waits_too() {
    let world = braking(USUAL);
    let mut flood = world.shell();
    let words = ["--fifo", "--pid", "1", &flood.pid().to_string()];
    assert!(Command::new("chrt").args(words).status().unwrap().success());
    flood.write(530);
    assert!(waits(&world) >= 15 && world.guard.producers()[0].producer.real_time);
}

#[test]
fn a_wait_gives_way_to_a_task_that_wakes() {
    let world = braking(USUAL);
    let (mut flood, mut napper) = (world.shell(), world.shell());
    let words = ["--fifo", "--pid", "1", &napper.pid().to_string()];
    assert!(Command::new("chrt").args(words).status().unwrap().success());
    napper.run("while read -t 0.001 <> <(:) || :; do :; done &");
    flood.write(560);
    napper.run("kill $!; wait");
    let brake = world.guard.brake_status();
    assert!(brake.waits_cut_short > 0, "{brake:?}");
}

#[test]
fn a_consumer_and_a_call_that_makes_no_event_never_wait() {
    let mut world = braking(USUAL);
    let (mut consumer, mut neighbour) = (world.shell(), world.shell());
    world.set_role(&consumer, CONSUMER);
    consumer.write(800);
    neighbour.run("i=0; while [ $((i += 1)) -le 5000 ]; do : </dev/null; done");
    // Its one event may wait, for its cgroup's sake.
    assert!(waits(&world) <= 1);
}

#[test]
fn only_at_the_red_mark_does_a_flood_wait_after_calls_that_make_no_event() {
    let world = braking(USUAL);
    let mut flood = world.shell();
    let mut waits_after = |kib| {
        flood.write(kib);
        let before = waits(&world);
        flood.run("for i in {1..20}; do kill -0 $$; done");
        waits(&world) - before
    };
    assert!(waits_after(700) < 5 && waits_after(80) >= 20);
}

#[test]
fn the_daemon_and_another_feeds_consumer_wait_only_at_the_red_mark_and_are_not_named() {
    for role in [Role::Daemon, Role::Consumer { slots: 1 }] {
        let mut world = braking(USUAL);
        let mut shell = world.shell();
        world.set_role(&shell, role);
        shell.write(760);
        assert_eq!(waits(&world), 0);
        shell.write(20);
        wait_until("its waits", || waits(&world) >= 10);
        assert_eq!(world.named(), [0; 0]);
    }
}

#[test]
fn nobody_waits_with_no_lease_or_for_an_observer_or_for_a_stalled_consumer() {
    let stall_timeout = Duration::from_millis(200);
    let releases: [fn(&mut World); 3] = [
        |world| world.guard.lease.renew(Duration::ZERO),
        |world| world.guard.set_holding(false),
        |world| {
            wait_until("a stall", || {
                world.guard.refresh_feed(SLOT).health == Health::Stalled
            })
        },
    ];
    for (release, settings) in releases.into_iter().zip([
        USUAL,
        USUAL,
        Settings {
            stall_timeout,
            ..USUAL
        },
    ]) {
        let mut world = braking(settings);
        let mut flood = world.shell();
        flood.write(500);
        release(&mut world);
        flood.write(300);
        assert_eq!(waits(&world), 0);
    }
}

#[test]
fn attached_again_it_sees_an_event_in_the_call_that_makes_it() {
    let mut world = braking(USUAL);
    let mut flood = world.shell();
    flood.write(520);
    // Twice, for each of its two programs.
    for _ in 0..2 {
        world.attach_probe_again();
        world.guard.attach_behind().unwrap();
        // It makes an event, and then no call at all.
        let job = flood.run(
            "{ read -t 0.2 <> <(:); echo; for ((; SECONDS < 60; )); do :; done; } >/dev/null &",
        );
        let inherited_ns = world.debt_of(job.unwrap()).judged_ns;
        wait_until("its charge", || {
            world.debt_of(job.unwrap()).judged_ns > inherited_ns
        });
        flood.run("kill -9 $!; wait 2>/dev/null");
    }
}
