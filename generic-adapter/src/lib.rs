//! Finds any collector that a [`Description`] fits: its BPF ring buffer, or its perf event array.

mod built_in;
mod perf;
mod queue;

use std::io;
use std::path::PathBuf;

use aegis_feed::{
    Adapter, Counters, Description, Descriptors, HeldMap, Offer, Process, Publisher, Registration,
    Source, bpf,
};

const BUFFERS: [u32; 3] = [bpf::RING_BUFFER, bpf::ARRAY_OF_MAPS, bpf::PERF_EVENT_ARRAY];

/// The adapter for described collectors.
pub struct Generic(Vec<Description>);

/// The kernel keeps only the start of a map's name.
fn map_named<'a>(process: &'a Process, name: &str, kinds: &[u32]) -> Option<&'a HeldMap> {
    let name = name.get(..bpf::NAME_BYTES).unwrap_or(name);
    kinds.iter().find_map(|&kind| process.map(name, kind))
}

impl Generic {
    /// With these descriptions, and after them those of Tetragon and Tracee.
    pub fn new(descriptions: &[Description]) -> Self {
        Self([descriptions, &built_in::all()].concat())
    }

    /// The first description that fits, and its buffer.
    fn find<'a>(&self, process: &'a Process) -> Option<(&Description, &'a HeldMap)> {
        process.maps.first()?;
        let program: PathBuf = std::fs::read_link(format!("/proc/{}/exe", process.pid)).ok()?;
        let mut fitting = self.0.iter().filter(|one| one.is_of(&program));
        fitting.find_map(|one| Some((one, map_named(process, &one.buffer, &BUFFERS)?)))
    }
}

impl Adapter for Generic {
    fn recognise(&self, process: &Process) -> io::Result<Option<Offer>> {
        let found = self.find(process);
        let Some((description, buffer)) =
            found.filter(|(_, buffer)| buffer.info.kind != bpf::PERF_EVENT_ARRAY)
        else {
            return Ok(None);
        };
        let (map, drops) = (description.drops.iter())
            .find_map(|drops| {
                let map = map_named(process, drops.map(), &[bpf::ARRAY, bpf::PER_CPU_ARRAY])?;
                Some((map, drops.counter()))
            })
            .unzip();
        let counters = Counters {
            drops,
            ..Counters::default()
        };
        Ok(Some(Offer {
            registration: Registration {
                largest_write_bytes: description.largest_write_bytes,
                ..Registration::new(&description.name, Source::Live { counters })
            },
            descriptors: Descriptors {
                rings: Some(buffer.fd.try_clone()?),
                counters: map.map(|map| map.fd.try_clone()).transpose()?,
                consumer: None,
            },
        }))
    }

    fn publisher(&self, process: &Process) -> io::Result<Option<Box<dyn Publisher>>> {
        let Some((description, buffer)) = self.find(process) else {
            return Ok(None);
        };
        match (buffer.info.kind, description.queue_bytes) {
            (bpf::PERF_EVENT_ARRAY, _) => Ok(Some(Box::new(perf::PerfArray::open(
                description,
                process.pid,
                buffer,
            )?))),
            (bpf::RING_BUFFER, Some(bytes)) => Ok(Some(Box::new(queue::Queue::open(
                description,
                bytes,
                process.pid,
                buffer,
            )?))),
            _ => Ok(None),
        }
    }
}
