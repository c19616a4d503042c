//! Publishes the feed of a collector that shows its one buffer in a file, as three numbers: the
//! bytes that it has written, the bytes that it has read, and the events that it has dropped.
//!
//! Run it as root: `publish NAME CONSUMER_PID CAPACITY_BYTES FILE`.

use std::error::Error;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use aegis_feed::{Client, Descriptors, Offer, Registration, SOCKET_PATH, Source, host};

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [name, pid, capacity_bytes, file] = &arguments[..] else {
        return Err("usage: publish NAME CONSUMER_PID CAPACITY_BYTES FILE".into());
    };
    let source = Source::Published {
        capacities_bytes: vec![capacity_bytes.parse()?],
        ring_of_cpu: None,
    };
    let offer = Offer {
        registration: Registration::new(name, source),
        descriptors: Descriptors {
            consumer: Some(host::pidfd_of(pid.parse()?)?),
            ..Descriptors::default()
        },
    };
    let daemon = Client::connect(SOCKET_PATH)?;
    let feed = daemon.register(&offer)?.feed.ok_or("no feed came")?;

    // The daemon hangs up when the consumer exits, or when it stops.
    while !daemon.has_hung_up() {
        let text = std::fs::read_to_string(file)?;
        let numbers: Result<Vec<u64>, _> = text.split_whitespace().map(str::parse).collect();
        if let Ok(&[written, read, drops]) = numbers.as_deref() {
            let ring = &feed.rings[0];
            ring.fill_bytes.store(written.saturating_sub(read), Relaxed);
            ring.produced_bytes.store(written, Relaxed);
            ring.drops.store(drops, Relaxed);
            // Only for good numbers: a feed with no heartbeat holds nobody.
            feed.beat();
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    Ok(())
}
