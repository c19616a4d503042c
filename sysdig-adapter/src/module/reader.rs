//! The thread that copies each ring's positions and counts into the feed. It writes nothing of the
//! collector's.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use aegis_feed::format::{MappedFeed, Ring};
use aegis_feed::{Progress, PublisherThread};
use memmap2::{MmapOptions, MmapRaw};

use super::devices::Device;

const PERIOD: Duration = Duration::from_millis(1);
/// While a page is mapped here, its collector cannot open that device again. So this is far shorter
/// than a reload.
const ROUNDS_BETWEEN_CHECKS: u64 = 10;
/// A running thread's CPU time moves only at a tick.
const ROUNDS_BETWEEN_ESTIMATES: u64 = 30;

/// The start of a device's first page, which is the same in every release. Later counts move.
#[repr(C)]
#[derive(Clone, Copy, Default)]
struct Numbers {
    head: u32,
    tail: u32,
    events: u64,
    drops: u64,
}

/// Turns offsets that wrap into a position that does not.
struct Position {
    ring_bytes: u64,
    produced_bytes: u64,
}

impl Position {
    fn publish(&mut self, numbers: Numbers, ring: &Ring) {
        // A ring's size is a power of two.
        let distance = |from: u64, to: u32| u64::from(to).wrapping_sub(from) % self.ring_bytes;
        self.produced_bytes += distance(self.produced_bytes, numbers.head);
        ring.fill_bytes
            .store(distance(numbers.tail.into(), numbers.head), Relaxed);
        ring.produced_bytes.store(self.produced_bytes, Relaxed);
        ring.events.store(numbers.events, Relaxed);
        ring.drops.store(numbers.drops, Relaxed);
    }
}

fn numbers_in(page: &MmapRaw) -> Numbers {
    let numbers = page.as_ptr().cast::<Numbers>();
    // SAFETY: the mapping is page-aligned and long enough, and any bytes are valid integers. The
    // tail is read first, so that it is never ahead of the head.
    unsafe {
        Numbers {
            tail: (&raw const (*numbers).tail).read_volatile(),
            head: (&raw const (*numbers).head).read_volatile(),
            events: (&raw const (*numbers).events).read_volatile(),
            drops: (&raw const (*numbers).drops).read_volatile(),
        }
    }
}

struct Pages {
    rings: Vec<(MmapRaw, Position)>,
    progress: Progress,
    feed: MappedFeed,
}

impl Pages {
    /// Returns all that has been written.
    fn publish(&mut self) -> u64 {
        let (mut produced_bytes, mut fill_bytes) = (0, 0);
        for ((page, position), ring) in self.rings.iter_mut().zip(&self.feed.rings) {
            position.publish(numbers_in(page), ring);
            produced_bytes += position.produced_bytes;
            fill_bytes += ring.fill_bytes.load(Relaxed);
        }
        if let Some(last) = self.feed.rings.get(self.rings.len()) {
            last.produced_bytes.store(
                self.progress.lead_bytes(produced_bytes - fill_bytes),
                Relaxed,
            );
            last.events.store(0, Relaxed);
            last.drops.store(0, Relaxed);
        }
        self.feed.beat();
        produced_bytes
    }
}

/// Dropping the result lets go of the devices.
pub fn start(pid: u32, devices: &[Device], feed: MappedFeed) -> io::Result<PublisherThread> {
    let open = |device: &Device| -> io::Result<(MmapRaw, Position)> {
        let page = MmapOptions::new()
            .len(size_of::<Numbers>())
            .map_raw_read_only(&device.copy_from(pid)?)?;
        Ok((
            page,
            Position {
                ring_bytes: device.ring_bytes,
                // A lap ahead, so that no fill reaches back past the start.
                produced_bytes: device.ring_bytes,
            },
        ))
    };
    let mut capture = Pages {
        rings: devices.iter().map(open).collect::<io::Result<_>>()?,
        progress: Progress::default(),
        feed,
    };
    let first = devices.first().cloned();
    let is_open = move || first.as_ref().is_some_and(|first| first.is_open_in(pid));
    let mut round = 0;
    PublisherThread::start(pid, move || {
        round += 1;
        if round % ROUNDS_BETWEEN_CHECKS == 0 && !is_open() {
            return None;
        }
        let produced_bytes = capture.publish();
        if round % ROUNDS_BETWEEN_ESTIMATES == 1 {
            capture.progress.follow(pid, produced_bytes);
        }
        Some(PERIOD)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn the_position_and_the_fill_follow_a_ring_that_wraps(
            steps in prop::collection::vec((0..4096u64, 0..4096u64), 1..50),
        ) {
            // SAFETY: a ring is atomic integers, for which zero is valid.
            let ring: Ring = unsafe { std::mem::zeroed() };
            let (mut position, mut written) = (Position { ring_bytes: 4096, produced_bytes: 0 }, 0);
            for (step, fill) in steps {
                written += step;
                let (head, tail) = ((written % 4096) as u32, ((written + 4096 - fill) % 4096) as u32);
                position.publish(Numbers { head, tail, ..Numbers::default() }, &ring);
                prop_assert_eq!((ring.produced_bytes.load(Relaxed), ring.fill_bytes.load(Relaxed)), (written, fill));
            }
        }
    }
}
