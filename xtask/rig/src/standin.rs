//! A collector for quick tests. It records `openat`, and spends a set time on each event.

use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use aegis_feed::format::MappedFeed;
use aegis_feed::{
    Client, Counter, Counters, Descriptors, Offer, Registration, SOCKET_PATH, Source,
};
use anyhow::Result;
use libbpf_rs::skel::{OpenSkel, SkelBuilder};
use libbpf_rs::{MapCore, MapFlags, MapHandle, MapType, OpenObject, libbpf_sys};

use crate::collector::{Counts, RING_BYTES};
use crate::host::Host;
use crate::ring::Ring;

#[allow(clippy::undocumented_unsafe_blocks, unsafe_op_in_unsafe_fn)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/standin.skel.rs"));
}
use generated::{StandinSkel, StandinSkelBuilder};

/// The kernel's header on each record.
const RECORD_HEADER_BYTES: u64 = 8;
const ROUNDS_BETWEEN_INSPECTIONS: u32 = 50;
const PUBLISH_PERIOD: Duration = Duration::from_millis(1);

/// The kinds of feed.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Kind {
    /// Hands over its rings.
    Live,
    /// Writes the numbers itself.
    Published,
}

/// A stand-in's shape.
#[derive(clap::Args)]
pub struct Standin {
    /// Register over the socket, and do not wait to be discovered
    #[arg(long)]
    register: Option<Kind>,
    /// Load the plugin, with this config
    #[arg(long)]
    plugin: Option<String>,
    /// First open and close the capture so many times, and print what the process holds after each
    #[arg(long, default_value_t = 0, requires = "plugin")]
    reloads: u32,
    /// How many CPUs share each ring
    #[arg(long, default_value_t = 1)]
    sharers: usize,
    /// The size of each event, a multiple of 8
    #[arg(long, default_value_t = 1016)]
    event_bytes: u32,
    /// The time that it takes over each event
    #[arg(long, default_value_t = 200)]
    event_us: u64,
    /// How many events each call makes
    #[arg(long, default_value_t = 1)]
    events_in_call: u32,
    /// Count each `getppid` as an event that was dropped for one of two other reasons than a full ring
    #[arg(long)]
    rejects: bool,
    /// Make an event at this tracepoint too
    #[arg(long)]
    tracepoint: Option<String>,
    /// Once it has loaded its probe, have no capability in effect, as Tracee does
    #[arg(long)]
    drops_capabilities: bool,
    /// Record only this user, and `getpgid` in place of `openat`. It may then run outside the guest
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    pub only_user: Option<u32>,
    /// Do not record root
    #[arg(long)]
    ignore_root: bool,
    /// Record all of that user's calls
    #[arg(long, requires = "only_user")]
    every_call: bool,
    /// Between events, read the `/proc` entries of the process that this is a link to
    #[arg(long)]
    inspects: Option<std::path::PathBuf>,
}

impl Standin {
    fn load<'a>(
        &self,
        storage: &'a mut MaybeUninit<OpenObject>,
        cpus: usize,
    ) -> Result<(StandinSkel<'a>, Vec<Ring>)> {
        let mut open = StandinSkelBuilder::default().open(storage)?;
        open.maps.counter_maps.set_max_entries(cpus as u32)?;
        open.maps.ringbuf_maps.set_max_entries(cpus as u32)?;
        if let Some(settings) = open.maps.rodata_data.as_deref_mut() {
            settings.only_user = self.only_user.unwrap_or(0);
            settings.recorded_call = match self.only_user {
                Some(_) => nix::libc::SYS_getpgid,
                None => nix::libc::SYS_openat,
            };
            settings.rejected_call = if self.rejects {
                nix::libc::SYS_getppid
            } else {
                i64::MAX
            };
            settings.ignores_root = self.ignore_root.into();
            settings.records_every_call = self.every_call.into();
            settings.event_bytes = self.event_bytes;
            settings.events_in_call = self.events_in_call;
        }
        let skel = open.load()?;
        let rings = self.create_rings(&skel, cpus)?;
        Ok((skel, rings))
    }

    /// In Falco's order: the maps are closed before the plugin is told.
    fn reload(&self, config: &str, cpus: usize) -> Result<()> {
        let (host, mut storage) = (Host::load(config)?, MaybeUninit::uninit());
        let maps = self.load(&mut storage, cpus)?;
        host.open()?;
        drop(maps);
        host.close()?;
        drop(host);
        println!("holds {:?}", crate::resources(std::process::id())?);
        Ok(())
    }

    /// Is the stand-in, until it is killed.
    pub fn run(&self) -> Result<()> {
        let cpus = libbpf_rs::num_possible_cpus()?;
        for config in self.plugin.iter().cycle().take(self.reloads as usize) {
            self.reload(config, cpus)?;
        }
        let mut storage = MaybeUninit::uninit();
        let (skel, rings) = self.load(&mut storage, cpus)?;
        let host = self.plugin.as_deref().map(Host::load).transpose()?;
        host.iter().try_for_each(Host::open)?;

        let client = self
            .register
            .map(|_| Client::connect(SOCKET_PATH))
            .transpose()?;
        let feed = match &client {
            Some(client) => client.register(&self.offer(&skel, cpus)?)?.feed,
            None => None,
        };
        let _probe = skel.progs.standin_exit.attach()?;
        let attach = |name: &str| skel.progs.standin_other.attach_raw_tracepoint(name);
        let _other = self.tracepoint.as_deref().map(attach).transpose()?;
        let counters = MapHandle::try_from(&skel.maps.counter_maps)?;
        if self.drops_capabilities {
            caps::clear(None, caps::CapSet::Effective)?;
        }
        std::thread::scope(|scope| {
            if let Some(feed) = &feed {
                let (rings, counters) = (&rings, &counters);
                scope.spawn(move || {
                    loop {
                        std::thread::sleep(PUBLISH_PERIOD);
                        self.publish(feed, rings, counters)
                            .expect("publishing failed");
                    }
                });
                self.publish(feed, rings, counters)?;
            }
            println!("ready");
            for (host, prints) in host.iter().flat_map(|host| [(host, true), (host, false)]) {
                scope.spawn(move || watch_metrics(host, prints).expect("there are no metrics"));
            }
            self.drain(&rings)
        })
    }

    fn create_rings(&self, skel: &StandinSkel<'_>, cpus: usize) -> Result<Vec<Ring>> {
        let options = libbpf_sys::bpf_map_create_opts {
            sz: size_of::<libbpf_sys::bpf_map_create_opts>() as _,
            ..Default::default()
        };
        let mut rings = Vec::new();
        for sharers in Vec::from_iter(0..cpus as u32).chunks(self.sharers) {
            let map =
                MapHandle::create(MapType::RingBuf, None::<&str>, 0, 0, RING_BYTES, &options)?;
            rings.push(Ring::map(&map)?);
            for cpu in sharers {
                let fd = map.as_fd().as_raw_fd().to_ne_bytes();
                skel.maps
                    .ringbuf_maps
                    .update(&cpu.to_ne_bytes(), &fd, MapFlags::ANY)?;
            }
        }
        Ok(rings)
    }

    fn offer(&self, skel: &StandinSkel<'_>, cpus: usize) -> Result<Offer> {
        let mut descriptors = Descriptors::default();
        let source = if self.register == Some(Kind::Published) {
            Source::Published {
                capacities_bytes: vec![RING_BYTES.into(); cpus.div_ceil(self.sharers)],
                ring_of_cpu: Some(
                    (0..cpus)
                        .map(|cpu| Some((cpu / self.sharers) as u16))
                        .collect(),
                ),
            }
        } else {
            descriptors.rings = Some(skel.maps.ringbuf_maps.as_fd().try_clone_to_owned()?);
            descriptors.counters = Some(skel.maps.counter_maps.as_fd().try_clone_to_owned()?);
            let drops = Some(Counter {
                field: Some("n_drops_buffer".into()),
                ..Counter::default()
            });
            let counters = Counters {
                drops,
                ..Counters::default()
            };
            Source::Live { counters }
        };

        Ok(Offer {
            registration: Registration::new("standin", source),
            descriptors,
        })
    }

    fn publish(&self, feed: &MappedFeed, rings: &[Ring], counters: &MapHandle) -> Result<()> {
        let mut drops = vec![0; rings.len()];
        for cpu in 0..counters.max_entries() {
            drops[cpu as usize / self.sharers] += Counts::at_cpu(counters, cpu)?.drops;
        }
        for ((numbers, ring), drops) in feed.rings.iter().zip(rings).zip(drops) {
            numbers.fill_bytes.store(ring.fill_bytes(), Relaxed);
            numbers.produced_bytes.store(ring.produced_bytes(), Relaxed);
            numbers.drops.store(drops, Relaxed);
        }
        feed.beat();
        Ok(())
    }

    fn drain(&self, rings: &[Ring]) -> ! {
        let record_bytes = u64::from(self.event_bytes) + RECORD_HEADER_BYTES;
        loop {
            for _ in 0..ROUNDS_BETWEEN_INSPECTIONS {
                Ring::drain_round(rings, record_bytes, Duration::from_micros(self.event_us));
            }
            if let Some(process) = &self.inspects {
                // Each takes the lock on its memory map. The process may have gone.
                let _ =
                    ["maps", "cmdline", "environ"].map(|entry| std::fs::read(process.join(entry)));
            }
        }
    }
}

/// Asks for the plugin's metrics from one more thread, and prints the counts when they change.
fn watch_metrics(host: &Host, prints: bool) -> Result<()> {
    let mut printed = String::new();
    loop {
        let metrics = host.metrics()?;
        let counts = ["protected", "flooded", "floods", "stalls"]
            .map(|name| format!("{name}={}", metrics[name]));
        if prints && printed != counts.join(" ") {
            printed = counts.join(" ");
            println!("metrics {printed}");
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}
