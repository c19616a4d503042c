//! Loads the program that publishes a perf event array, and follows the array's rings.

mod estimator;

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};

use aegis_feed::format::MAX_RINGS;
use aegis_feed::{
    Buffers, Description, HeldMap, Process, Publisher, PublisherThread, Registered, Registration,
    Source,
};
use libbpf_rs::skel::{OpenSkel, SkelBuilder};
use libbpf_rs::{Link, MapCore, MapFlags, MapHandle, ProgramInput};
use nix::errno::Errno;

#[allow(clippy::undocumented_unsafe_blocks, unsafe_op_in_unsafe_fn)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/perf.skel.rs"));
}

pub struct PerfArray {
    hook: Link,
    skel: generated::PerfSkel<'static>,
    /// Keeps the array where the program reads it. Its rings go with the collector's own descriptor.
    array: OwnedFd,
    description: Description,
    pid: u32,
    /// The collector's descriptor of the array, and the array's id.
    held: (RawFd, u32),
    is_reader: bool,
    ring_of_cpu: Vec<Option<u16>>,
    estimator: Option<PublisherThread>,
}

/// Numbers the rings of the CPUs that have one. A last ring carries the estimate of the progress.
fn rings_of(capacity_of_cpu: &[u64]) -> (Vec<u64>, Vec<Option<u16>>) {
    let mut capacities_bytes = Vec::new();
    let ring = |&bytes: &u64| {
        (bytes > 0).then(|| {
            capacities_bytes.push(bytes);
            capacities_bytes.len() as u16 - 1
        })
    };
    let ring_of_cpu = capacity_of_cpu.iter().map(ring).collect();
    capacities_bytes.extend(capacities_bytes.last().copied());
    capacities_bytes.truncate(MAX_RINGS);
    (capacities_bytes, ring_of_cpu)
}

/// A child that was forked has the collector's descriptors, but not its mappings.
fn maps_perf_rings(pid: u32) -> io::Result<bool> {
    let mappings = std::fs::read(format!("/proc/{pid}/maps"))?;
    let is_ring =
        |line: &str| line.split_ascii_whitespace().nth(5) == Some("anon_inode:[perf_event]");
    Ok(String::from_utf8_lossy(&mappings).lines().any(is_ring))
}

impl PerfArray {
    pub fn open(description: &Description, pid: u32, array: &HeldMap) -> io::Result<Self> {
        let own = array.fd.try_clone()?;
        let load = || -> libbpf_rs::Result<_> {
            let storage = Box::leak(Box::new(MaybeUninit::uninit()));
            let mut open = generated::PerfSkelBuilder::default().open(storage)?;
            if let Some(state) = open.maps.bss_data.as_deref_mut() {
                let cpu_count = libbpf_rs::num_possible_cpus()?.min(MAX_RINGS) as u32;
                state.cpu_count = cpu_count.min(array.info.max_entries);
                state.descriptor = own.as_raw_fd() as u32;
            }
            let skel = open.load()?;
            let opened = skel
                .progs
                .aegis_perf_open
                .test_run(ProgramInput::default())?;
            if opened.return_value != 0 {
                Err(io::Error::from(Errno::from_raw(
                    -(opened.return_value as i32),
                )))?;
            }
            Ok((skel.progs.aegis_perf_output.attach()?, skel))
        };
        let (hook, skel) = load().map_err(|error| {
            io::Error::other(format!(
                "cannot follow its perf rings ({error}); the kernel needs CONFIG_DYNAMIC_FTRACE"
            ))
        })?;
        Ok(Self {
            hook,
            skel,
            array: own,
            description: description.clone(),
            pid,
            held: (array.number, array.info.id),
            is_reader: false,
            ring_of_cpu: Vec::new(),
            estimator: None,
        })
    }

    fn state(&mut self) -> io::Result<&mut generated::types::bss> {
        let state = self.skel.maps.bss_data.as_deref_mut();
        state.ok_or_else(|| io::Error::other("the program's variables are not mapped"))
    }
}

impl Publisher for PerfArray {
    fn buffers(&mut self) -> io::Result<Buffers> {
        if Process::map_id_at(self.pid, self.held.0) != Some(self.held.1) {
            return Ok(Buffers::Closed);
        }
        let measured = self
            .skel
            .progs
            .aegis_perf_measure
            .test_run(ProgramInput::default());
        measured.map_err(io::Error::other)?;
        let state = self.state()?;
        let (capacities_bytes, ring_of_cpu) =
            rings_of(&state.capacities_bytes[..state.cpu_count as usize]);
        self.is_reader =
            !capacities_bytes.is_empty() && (self.is_reader || maps_perf_rings(self.pid)?);
        if !self.is_reader {
            return Ok(Buffers::NotReady);
        }
        self.ring_of_cpu.clone_from(&ring_of_cpu);
        let source = Source::Published {
            capacities_bytes,
            ring_of_cpu: Some(ring_of_cpu),
        };
        Ok(Buffers::Ready(Registration {
            largest_write_bytes: self.description.largest_write_bytes,
            frees_in_batches: true,
            ..Registration::new(&self.description.name, source)
        }))
    }

    fn publish(&mut self, registered: Registered) -> io::Result<()> {
        let ring = |cpu: usize| {
            self.ring_of_cpu
                .get(cpu)
                .copied()
                .flatten()
                .unwrap_or(u16::MAX)
        };
        self.state()?.ring_of_cpu = std::array::from_fn(ring);
        self.state()?.progress_ring = self.ring_of_cpu.iter().flatten().count() as u32;
        // The rings may be new ones, whose positions start again.
        self.estimator = None;
        let state = self.state()?;
        (state.heads_bytes, state.tails_bytes, state.read_bytes) = (0, 0, 0);
        self.estimator = Some(estimator::start(self.pid, self.skel.maps.bss.as_fd())?);
        let feed = MapHandle::from_pinned_path(registered.pin).map_err(io::Error::other)?;
        let value = feed.as_fd().as_raw_fd().to_ne_bytes();
        let updated = self
            .skel
            .maps
            .own_feed
            .update(&[0; 4], &value, MapFlags::ANY);
        updated.map_err(io::Error::other)
    }

    fn to_pin(&self) -> Vec<BorrowedFd<'_>> {
        let timer = self.skel.maps.timer_slot.as_fd();
        vec![self.hook.as_fd(), timer, self.array.as_fd()]
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_cpu_with_no_ring_takes_no_number() {
        assert_eq!(
            super::rings_of(&[8192, 0, 4096, 0]),
            (vec![8192, 4096, 4096], vec![Some(0), None, Some(1), None])
        );
    }
}
