//! The kernel module driver. BPF cannot query its rings, so a thread publishes them.

mod devices;
mod reader;

use std::io;

use aegis_feed::format::MAX_RINGS;
use aegis_feed::{Buffers, Process, Publisher, Registered, Registration, Source};

use devices::Device;

/// As sysdig builds it, and as Falco does. Its devices have the same name.
const NAMES: [&str; 2] = ["scap", "falco"];

/// The adapter for Falco and sysdig on the kernel module.
#[derive(Default)]
pub struct KernelModule {
    /// How many of each module's devices were open.
    users: [u32; NAMES.len()],
}

impl KernelModule {
    /// The publisher of a process that has any of the module's devices open.
    pub fn publisher_of(process: &Process) -> io::Result<Option<Box<dyn Publisher>>> {
        let devices = devices::of(process.pid)?;
        if devices.is_empty() {
            return Ok(None);
        }
        Ok(Some(Box::new(Capture {
            reader: None,
            name: process.name.clone(),
            pid: process.pid,
            devices,
            is_complete: false,
        })))
    }
}

impl aegis_feed::Adapter for KernelModule {
    fn has_news(&mut self) -> bool {
        let users = NAMES.map(|name| {
            let count = std::fs::read_to_string(format!("/sys/module/{name}/refcnt"));
            count.map_or(0, |count| count.trim().parse().unwrap_or(0))
        });
        std::mem::replace(&mut self.users, users) != users
    }

    fn publisher(&self, process: &Process) -> io::Result<Option<Box<dyn Publisher>>> {
        match self.users.iter().any(|&count| count > 0) {
            true => Self::publisher_of(process),
            false => Ok(None),
        }
    }
}

struct Capture {
    reader: Option<aegis_feed::PublisherThread>,
    name: String,
    pid: u32,
    devices: Vec<Device>,
    /// A collector opens and maps a device for each CPU in turn, and then never changes them.
    is_complete: bool,
}

/// A last ring, to which no CPU writes, carries the estimate of [`aegis_feed::Progress`].
fn source_of(devices: &[Device]) -> Source {
    let cpu_count = devices.iter().map(|device| device.cpu + 1).max();
    let ring = |cpu: usize| Some(devices.iter().position(|device| device.cpu == cpu)? as u16);
    Source::Published {
        capacities_bytes: devices
            .iter()
            .chain(devices.last())
            .take(MAX_RINGS)
            .map(|device| device.ring_bytes)
            .collect(),
        ring_of_cpu: Some((0..cpu_count.unwrap_or(0)).map(ring).collect()),
    }
}

impl Publisher for Capture {
    fn buffers(&mut self) -> io::Result<Buffers> {
        let is_open = self
            .devices
            .first()
            .is_some_and(|first| first.is_open_in(self.pid));
        if !is_open
            || self
                .reader
                .as_ref()
                .is_some_and(aegis_feed::PublisherThread::has_ended)
        {
            return Ok(Buffers::Closed);
        }
        if !self.is_complete {
            self.devices = devices::of(self.pid)?;
            let mapped = self
                .devices
                .iter()
                .filter(|device| device.ring_bytes > 0)
                .count();
            self.is_complete = mapped == self.devices.len() && mapped >= devices::online_cpus();
        }
        Ok(match self.is_complete {
            true => Buffers::Ready(Registration {
                frees_in_batches: true,
                ..Registration::new(&self.name, source_of(&self.devices))
            }),
            false => Buffers::NotReady,
        })
    }

    fn publish(&mut self, registered: Registered) -> io::Result<()> {
        let feed = registered
            .feed
            .ok_or_else(|| io::Error::other("the daemon sent no feed"))?;
        self.reader = Some(reader::start(self.pid, &self.devices, feed)?);
        Ok(())
    }
}
