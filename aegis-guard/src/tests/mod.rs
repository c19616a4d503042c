//! The guard on this machine's own kernel. Its collector records only the tests, so it slows nobody else.
//!
//! The ring holds 1,024 events. Its marks are at 448, 512, 640 and 768 of them.

mod brake;
mod costs;
mod readers;
mod world;

use std::os::fd::AsFd;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use aegis_feed::format::MappedFeed;
use aegis_feed::status::{Health, Level};

use crate::{Rings, Role, Settings};
use world::{CONSUMER, SLOT, USUAL, World, guard_with_feed, wait_until};

#[test]
fn on_a_calm_ring_nobody_owes_anything() {
    let mut world = World::new(USUAL);
    let mut shell = world.shell();
    shell.write(50);
    world.survey();
    assert_eq!(world.debt_of(shell.pid()).recent.bytes, 0);
    assert_eq!((world.guard.level(), world.named()), (Level::Open, vec![]));
}

#[test]
fn the_level_rises_with_the_ring_and_falls_one_mark_later() {
    let mut world = World::new(USUAL);
    let mut shell = world.shell();
    for (events, level) in [
        (480, Level::Open),
        (64, Level::Hold),
        (128, Level::Cgroup),
        (128, Level::Red),
    ] {
        shell.write(events);
        world.survey();
        assert_eq!(world.guard.level(), level);
    }
    for (events, level) in [
        (128, Level::Red),
        (128, Level::Cgroup),
        (64, Level::Hold),
        (64, Level::Open),
    ] {
        world.drain(events);
        world.survey();
        assert_eq!(world.guard.level(), level);
    }
    assert!(world.guard.hold_time() > world.guard.red_time() && !world.guard.red_time().is_zero());
}

#[test]
fn the_task_that_fills_the_ring_is_named_and_a_neighbour_whose_calls_are_ignored_is_not() {
    let world = World::new(USUAL);
    let (mut flood, mut neighbour) = (world.shell(), world.shell());
    flood.write(600);
    neighbour.run("i=0; while [ $((i += 1)) -le 5000 ]; do : </dev/null; done");
    assert_eq!(world.named(), [flood.pid()]);
    let named = world.guard.producers().remove(0).producer;
    let program = std::fs::read_link(format!("/proc/{}/exe", flood.pid())).unwrap();
    assert_eq!(
        (&*named.name, named.command.as_deref()),
        ("bash", Some("bash --norc"))
    );
    assert!(
        program.ends_with("bin/bash")
            && named
                .executable
                .unwrap()
                .ends_with(program.to_str().unwrap())
    );
    assert!(named.uid >= Some(0x9000_0000));
    assert!(world.debt_of(neighbour.pid()).recent.bytes <= 1024);
}

#[test]
fn a_consumer_owes_nothing_for_its_own_events() {
    let mut world = World::new(USUAL);
    let mut consumer = world.shell();
    world.set_role(&consumer, CONSUMER);
    consumer.write(600);
    assert_eq!(
        (world.debt_of(consumer.pid()).recent.bytes, world.named()),
        (0, vec![])
    );
    world.set_role(&consumer, Role::None);
    consumer.write(100);
    assert_eq!(world.named(), [consumer.pid()]);
}

#[test]
fn a_burst_of_the_daemons_is_not_taken_for_feedback() {
    let feedback = [Role::Daemon, CONSUMER].map(|role| {
        let mut world = World::new(USUAL);
        let mut shell = world.shell();
        world.set_role(&shell, role);
        shell.write(300);
        // A survey can clear the count just before it is read.
        (0..5).any(|_| {
            shell.write(20);
            crate::shared::load(&world.guard.watch(SLOT).feedback_bytes) > 0
        })
    });
    assert_eq!(feedback, [false, true]);
}

#[test]
fn a_child_starts_with_its_parents_debt() {
    let world = World::new(USUAL);
    let mut parent = world.shell();
    parent.write(600);
    let child = parent.run("sleep 60 >/dev/null &").unwrap();
    let debt = world.debt_of(child).recent.bytes;
    parent.run("kill $!; wait");
    assert!(debt > 32 * 1024, "{debt}");
}

#[test]
fn a_flood_in_a_critical_cgroup_spends_its_reserve() {
    let mut world = World::new(USUAL);
    let mut shell = world.shell();
    let cgroup = world::own_cgroup_id();
    world.guard.set_critical_cgroups([cgroup].into()).unwrap();
    shell.write(500);
    world.survey();
    assert!(world.critical_reserve_bytes() > 0);
    shell.write(500);
    assert!(world.critical_reserve_bytes() < 0);
}

#[test]
fn a_stalled_consumer_opens_the_guard_unless_it_is_to_hold() {
    for (holds_on_stall, level) in [(false, Level::Open), (true, Level::Red)] {
        let stall_timeout = Duration::from_millis(200);
        let mut world = World::new(Settings {
            stall_timeout,
            holds_on_stall,
            ..USUAL
        });
        world.shell().write(800);
        wait_until("a stall", || {
            world.guard.refresh_feed(SLOT).health == Health::Stalled
        });
        world.survey();
        assert_eq!(world.guard.level(), level);
        world.drain(800);
        world.survey();
        assert_eq!(
            (world.guard.refresh_feed(SLOT).health, world.guard.level()),
            (Health::Healthy, Level::Open)
        );
    }
}

#[test]
fn a_consumer_that_takes_a_single_event_has_its_whole_timeout_again() {
    let mut world = World::new(Settings {
        stall_timeout: Duration::from_millis(200),
        ..USUAL
    });
    world.shell().write(800);
    wait_until("a stall", || {
        world.guard.refresh_feed(SLOT).health == Health::Stalled
    });
    let stalls = world.guard.refresh_feed(SLOT).stalls;
    world.drain(1);
    wait_until("it to end, and another to begin", || {
        world.guard.refresh_feed(SLOT).stalls > stalls
    });
}

#[test]
fn a_consumer_that_is_busy_has_five_timeouts_and_no_more() {
    let stall_timeout = Duration::from_millis(400);
    let mut world = World::new(Settings {
        stall_timeout,
        ..USUAL
    });
    let mut shell = world.shell();
    let began = std::time::Instant::now();
    shell.write(800);
    let health_while_busy = |world: &mut World| {
        world.guard.note_busy(SLOT);
        world.survey();
        world.guard.refresh_feed(SLOT).health
    };
    // Twice, since this thread may have been kept from its CPU for a whole timeout.
    wait_until("a stall", || {
        (0..2).all(|_| health_while_busy(&mut world) == Health::Stalled)
    });
    // The last survey with no backlog may have come a period before.
    assert!(began.elapsed() > 4 * stall_timeout);
    assert!(world.guard.refresh_feed(SLOT).stands_still);
}

#[test]
fn the_marks_of_a_shared_ring_follow_the_cpus_that_are_on_line() {
    let rings = Rings {
        capacities_bytes: vec![1 << 20],
        ring_of_cpu: vec![Some(0); 64],
        ..Rings::default()
    };
    let (mut guard, _map) = guard_with_feed(&USUAL, &rings);
    let needs = [2, 8, 2].map(|count| {
        guard.set_online_cpus(Vec::from_iter(0..count));
        guard.refresh_feed(SLOT).marks.needs_ring_bytes
    });
    assert_eq!(needs, [None, Some(4 << 20), None]);
}

#[test]
fn a_crowd_that_is_started_on_a_calm_host_begins_in_debt() {
    let world = World::new(USUAL);
    let mut parent = world.shell();
    let last = parent.run("for i in {1..20}; do (:); echo; done >/dev/null; sleep 60 &");
    let owed_bytes = world.debt_of(last.unwrap()).recent.bytes;
    parent.run("kill $!; wait");
    assert!(owed_bytes > 0);
}

#[test]
fn the_marks_recover_from_one_large_step() {
    let mut world = World::new(USUAL);
    let usual = world.guard.refresh_feed(SLOT).marks;
    crate::shared::store(&mut world.guard.watch(SLOT).largest_step_bytes, 1 << 20);
    assert!(world.guard.refresh_feed(SLOT).marks.hold() < usual.hold());
    for _ in 0..4 {
        world.guard.slots.get_mut(&SLOT).unwrap().halves_step_at = Instant::now();
        world.guard.refresh_feed(SLOT);
    }
    assert_eq!(world.guard.refresh_feed(SLOT).marks, usual);
}

#[test]
fn an_observer_names_the_flood_and_its_level_stays_open() {
    let mut world = World::new(USUAL);
    world.guard.set_holding(false);
    let mut flood = world.shell();
    flood.write(2000);
    world.survey();
    assert_eq!(
        (world.guard.level(), world.named()),
        (Level::Open, vec![flood.pid()])
    );
    let feed = world.guard.refresh_feed(SLOT);
    assert!(
        feed.peak_fill > 0.99 && feed.nearly_full_surveys > 0,
        "{feed:?}"
    );
}

#[test]
fn what_a_ring_grows_while_the_guard_is_detached_moves_no_mark() {
    let mut world = World::new(USUAL);
    let mut shell = world.shell();
    let marks = world.guard.refresh_feed(SLOT).marks;
    world.guard.detach();
    shell.write(800);
    assert_eq!(world.guard.level(), Level::Open);
    world.guard.attach().unwrap();
    shell.write(1);
    world.survey();
    assert_eq!(
        (world.guard.refresh_feed(SLOT).marks, world.guard.level()),
        (marks, Level::Red)
    );
}

#[test]
fn a_feed_that_is_removed_holds_nobody() {
    let mut world = World::new(USUAL);
    world.shell().write(800);
    world.survey();
    assert_eq!(world.guard.level(), Level::Red);
    world.remove_feed();
    world.survey();
    assert_eq!(world.guard.level(), Level::Open);
}

#[test]
fn a_published_feed_sets_the_level_until_its_heartbeat_stops() {
    let rings = Rings {
        capacities_bytes: vec![1 << 20],
        ..Rings::default()
    };
    let (mut guard, map) = guard_with_feed(&USUAL, &rings);
    let published = MappedFeed::new(map.as_fd()).unwrap();
    published.rings[0]
        .fill_bytes
        .store(1000 << 10, Ordering::Relaxed);
    wait_until("the level to rise", || {
        published.beat();
        guard.level() == Level::Red
    });
    wait_until("the level to fall", || guard.level() == Level::Open);
    assert_eq!(guard.refresh_feed(SLOT).health, Health::Silent);
    guard.remove_feed(SLOT, &rings).unwrap();
}

#[test]
fn a_publisher_that_is_late_with_a_backlog_brings_the_red_mark_and_one_with_none_does_not() {
    let cpus = libbpf_rs::num_possible_cpus().unwrap();
    let rings = Rings {
        capacities_bytes: vec![1 << 20],
        ring_of_cpu: vec![Some(0); cpus],
        ..Rings::default()
    };
    let (guard, map) = guard_with_feed(&USUAL, &rings);
    let published = MappedFeed::new(map.as_fd()).unwrap();
    let is_red_when_late = || {
        published.beat();
        std::thread::sleep(Duration::from_millis(50));
        guard.level() == Level::Red
    };
    assert!(!is_red_when_late());
    let fill_bytes = &published.rings[0].fill_bytes;
    fill_bytes.store(100 << 10, Ordering::Relaxed);
    wait_until("the red mark", is_red_when_late);
}

/// As a map of maps does before Linux 5.19, a map of network devices refuses a batch.
#[test]
fn entries_go_one_by_one_into_a_map_that_takes_no_batch() {
    use libbpf_rs::{MapCore, MapFlags, MapHandle, MapType, libbpf_sys};

    let options = libbpf_sys::bpf_map_create_opts {
        sz: size_of::<libbpf_sys::bpf_map_create_opts>() as _,
        ..Default::default()
    };
    let map = MapHandle::create(MapType::Devmap, None::<&str>, 4, 4, 1024, &options).unwrap();
    let (loopback, any) = (1u32.to_ne_bytes(), MapFlags::ANY);
    assert!(map.update_batch(&[0; 4], &loopback, 1, any, any).is_err());
    crate::slot::write_ring_entries(&map, 1, &loopback.repeat(2)).unwrap();
    let has = |key: u32| map.lookup(&key.to_ne_bytes(), any).unwrap().is_some();
    assert_eq!([511, 512, 513, 514].map(has), [false, true, true, false]);
}
