//! Finds the ring and counters of eAudit's capture program.

use std::io;

use aegis_feed::{
    Adapter, Counter, Counters, Descriptors, Offer, Process, Registration, Source, bpf,
};

/// Entries of `mystat`. eAudit counts writes to the ring, and each write is a batch of events.
const FAILED_WRITES: u32 = 0;
const ATTEMPTED_WRITES: u32 = 2;
/// The size of a CPU's staging buffer, with the largest `-b`.
const LARGEST_WRITE_BYTES: u32 = 24 * 1024;

/// The adapter for eAudit.
pub struct Eaudit;

impl Adapter for Eaudit {
    fn recognise(&self, process: &Process) -> io::Result<Option<Offer>> {
        // Many programs call their ring `events`. The two arrays tell eAudit from them.
        let (Some(ring), Some(counters), Some(_)) = (
            process.map("events", bpf::RING_BUFFER),
            process.map("mystat", bpf::ARRAY),
            process.map("count", bpf::ARRAY),
        ) else {
            return Ok(None);
        };
        let entry = |index: u32| {
            Some(Counter {
                index: Some(index),
                ..Counter::default()
            })
        };
        let source = Source::Live {
            counters: Counters {
                events: entry(ATTEMPTED_WRITES),
                drops: entry(FAILED_WRITES),
                other_drops: None,
            },
        };
        Ok(Some(Offer {
            // Its process calls itself `python3`.
            registration: Registration {
                largest_write_bytes: Some(LARGEST_WRITE_BYTES),
                ..Registration::new("eaudit", source)
            },
            descriptors: Descriptors {
                rings: Some(ring.fd.try_clone()?),
                counters: Some(counters.fd.try_clone()?),
                consumer: None,
            },
        }))
    }
}
