//! A guard, and a collector that records only the test's own processes, on one CPU.

use std::io::{BufRead, BufReader, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use aegis_feed::EventHeader;
use aegis_feed::format::MappedFeed;
use aegis_feed::host::pidfd_of;
use libbpf_rs::skel::{OpenSkel, SkelBuilder};
use libbpf_rs::{Link, MapCore, MapFlags, MapHandle, RingBufferBuilder};

use crate::skeleton::types;
use crate::{FeedShape, Guard, Lease, Rings, Role, Settings};

#[allow(clippy::undocumented_unsafe_blocks, unsafe_op_in_unsafe_fn)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/collector.skel.rs"));
}

pub const SLOT: usize = 3;
pub const CONSUMER: Role = Role::Consumer { slots: 1 << SLOT };
pub const USUAL: Settings = Settings {
    stall_timeout: Duration::from_secs(3600),
    holds_on_stall: false,
    names_producers: true,
    has_cgroup_v1: false,
};

/// Far above the ids that systems give out, and different for each test of each process.
fn unused_user() -> u32 {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    0x9000_0000 + std::process::id() * 64 + COUNT.fetch_add(1, Ordering::Relaxed)
}

/// Only a fault takes so long that this gives up.
pub fn wait_until(what: &str, mut check: impl FnMut() -> bool) {
    let began = Instant::now();
    while !check() {
        assert!(began.elapsed().as_secs() < 60, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Of this process's cgroup in version 2's tree, wherever that is mounted.
pub fn own_cgroup_id() -> u64 {
    let script = "stat -c %i $(findmnt -nt cgroup2 -o TARGET | head -n 1)$(sed -n s/^0:://p /proc/self/cgroup)";
    let output = Command::new("sh").args(["-c", script]).output().unwrap();
    String::from_utf8(output.stdout)
        .unwrap()
        .trim()
        .parse()
        .unwrap()
}

/// An attached guard that holds but has no lease, and the map of its one feed, which has one ring.
pub fn guard_with_feed(settings: &Settings, rings: &Rings) -> (Guard, MapHandle) {
    let mut guard = Guard::load(settings, Lease::new().unwrap().into()).unwrap();
    let map = guard.create_feed_map().unwrap();
    let mapped = MappedFeed::new(map.as_fd()).unwrap();
    mapped.rings[0]
        .capacity_bytes
        .store(rings.capacities_bytes[0], Ordering::Relaxed);
    let feed = FeedShape {
        map: map.as_fd(),
        rings,
        largest_write_bytes: None,
        frees_in_batches: false,
        event_header: Some(EventHeader {
            time_offset: 0,
            thread_offset: 8,
        }),
        event_counts: None,
    };
    guard.add_feed(SLOT, &feed).unwrap();
    guard.set_holding(true);
    guard.attach().unwrap();
    (guard, map)
}

pub struct World {
    pub guard: Guard,
    collector: generated::CollectorSkel<'static>,
    probe: Option<Link>,
    _feed: MapHandle,
    rings: Rings,
    user: u32,
    cpu: usize,
}

impl World {
    pub fn new(settings: Settings) -> Self {
        let (user, cpu) = (unused_user(), nix::sched::sched_getcpu().unwrap());
        let storage = Box::leak(Box::new(MaybeUninit::uninit()));
        let mut open = generated::CollectorSkelBuilder::default()
            .open(storage)
            .unwrap();
        let constants = open.maps.rodata_data.as_deref_mut().unwrap();
        (constants.recorded_user, constants.recorded_call) = (user, nix::libc::SYS_write);
        let collector = open.load().expect("loading BPF needs root");
        let probe = collector.progs.record.attach().unwrap();

        let rings = Rings {
            capacities_bytes: vec![1 << 20],
            ring_of_cpu: (0..=cpu).map(|at| (at == cpu).then_some(0)).collect(),
            map_ids: vec![collector.maps.ring.info().unwrap().info.id],
        };
        let (guard, map) = guard_with_feed(&settings, &rings);
        Self {
            guard,
            collector,
            probe: Some(probe),
            _feed: map,
            rings,
            user,
            cpu,
        }
    }

    /// A shell whose calls to write are recorded. Returns once it waits for a command.
    pub fn shell(&self) -> Shell {
        let mut command = Command::new("taskset");
        command
            .args(["-c", &self.cpu.to_string(), "bash", "--norc"])
            .uid(self.user)
            .current_dir("/");
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut shell = Shell(child.unwrap());
        shell.run(":");
        shell
    }

    /// As a collector does that starts after the guard.
    pub fn attach_probe_again(&mut self) {
        self.probe = None;
        self.probe = Some(self.collector.progs.record.attach().unwrap());
    }

    pub fn set_role(&mut self, shell: &Shell, role: Role) {
        self.guard
            .set_role(pidfd_of(shell.pid()).unwrap().as_fd(), role)
            .unwrap();
    }

    /// Takes so many events from the ring.
    pub fn drain(&self, events: usize) {
        let mut builder = RingBufferBuilder::new();
        builder.add(&self.collector.maps.ring, |_| 0).unwrap();
        assert_eq!(
            builder.build().unwrap().consume_raw_n(events),
            events as i32
        );
    }

    /// Takes events until the ring is empty. Each takes the time of as many surveys as `cost` gives for its thread.
    pub fn drain_at_cost(&mut self, cost: impl Fn(u32) -> u32) {
        let ring = MapHandle::try_from(&self.collector.maps.ring).unwrap();
        let take = |event: &[u8]| {
            let thread = u32::from_ne_bytes(event[8..12].try_into().unwrap());
            (0..cost(thread)).for_each(|_| self.survey());
            0
        };
        let mut builder = RingBufferBuilder::new();
        builder.add(&ring, take).unwrap();
        builder.build().unwrap().consume().unwrap();
    }

    /// Returns once a survey has seen the ring as it is now.
    pub fn survey(&mut self) {
        let guard = &mut self.guard;
        let mut surveys = || crate::shared::load(&guard.host_mut().surveys);
        let before = surveys();
        wait_until("a survey", || surveys() >= before + 2);
    }

    pub fn remove_feed(&mut self) {
        self.guard.remove_feed(SLOT, &self.rings).unwrap();
    }

    pub fn debt_of(&self, pid: u32) -> types::debt {
        let pidfd = pidfd_of(pid).unwrap();
        let key = pidfd.as_raw_fd().to_ne_bytes();
        let found = self
            .guard
            .skel
            .maps
            .debts
            .lookup(&key, MapFlags::ANY)
            .unwrap();
        // SAFETY: the map's values are this struct, which is all integers.
        found.map_or_else(Default::default, |bytes| unsafe {
            bytes.as_ptr().cast::<types::debt>().read_unaligned()
        })
    }

    pub fn critical_reserve_bytes(&self) -> i64 {
        let groups = &self
            .guard
            .skel
            .maps
            .bss_groups_data
            .as_deref()
            .unwrap()
            .groups;
        crate::shared::load(&groups.reserve_bytes[types::group::GROUP_CRITICAL.0 as usize])
    }

    pub fn named(&self) -> Vec<u32> {
        self.guard
            .producers()
            .iter()
            .map(|named| named.producer.pid)
            .collect()
    }
}

/// It ends when its input does.
pub struct Shell(Child);

impl Shell {
    pub fn pid(&self) -> u32 {
        self.0.id()
    }

    /// Runs a command, and then makes one event, to answer with the id of its latest background job.
    pub fn run(&mut self, command: &str) -> Option<u32> {
        writeln!(self.0.stdin.as_mut().unwrap(), "{command}\necho $!").unwrap();
        let mut answer = String::new();
        BufReader::new(self.0.stdout.as_mut().unwrap())
            .read_line(&mut answer)
            .unwrap();
        answer.trim().parse().ok()
    }

    /// Makes so many events.
    pub fn write(&mut self, events: u32) {
        self.run(&format!(
            "i=1; while [ $((i += 1)) -le {events} ]; do echo; done >/dev/null"
        ));
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        self.0.wait().unwrap();
    }
}
