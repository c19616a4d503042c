//! Finds the rings and counters of a collector that is built on the Falco libraries, such as Falco
//! or sysdig, on their modern_bpf driver or their kernel module.

mod module;

use std::io;

use aegis_feed::{
    Adapter, Counter, Counters, Descriptors, EventHeader, Offer, Process, Registration, Source, bpf,
};

pub use module::KernelModule;

/// As in the libraries' `ppm_evt_hdr`.
const EVENT_HEADER: EventHeader = EventHeader {
    time_offset: 0,
    thread_offset: 8,
};

/// The adapter for Falco and sysdig on the modern_bpf driver.
pub struct Sysdig;

impl Adapter for Sysdig {
    fn recognise(&self, process: &Process) -> io::Result<Option<Offer>> {
        // Both arrays are indexed by CPU.
        let (Some(rings), Some(counters)) = (
            process.map("ringbuf_maps", bpf::ARRAY_OF_MAPS),
            process.map("counter_maps", bpf::ARRAY),
        ) else {
            return Ok(None);
        };
        Ok(Some(Offer {
            registration: Registration {
                event_header: Some(EVENT_HEADER),
                ..Registration::new(
                    &process.name,
                    Source::Live {
                        counters: counter_layout(),
                    },
                )
            },
            descriptors: Descriptors {
                rings: Some(rings.fd.try_clone()?),
                counters: Some(counters.fd.try_clone()?),
                consumer: None,
            },
        }))
    }
}

/// The first two counts are in the same place in every release. Later ones move, and releases add more.
/// Those that start with `n_drops_buffer` are the second count, and its parts.
fn counter_layout() -> Counters {
    let at = |offset: u32| Counter {
        offset,
        ..Counter::default()
    };
    Counters {
        events: Some(at(0)),
        drops: Some(at(8)),
        other_drops: Some(Counter {
            field: Some("n_drops_*".into()),
            except: Some("n_drops_buffer*".into()),
            ..Counter::default()
        }),
    }
}
