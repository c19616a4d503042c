//! A second feed, for a consumer that empties its ring into queues of its own.

mod backlog;

use std::io;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use aegis_feed::format::MAX_RINGS;
use aegis_feed::{
    Buffers, Description, HeldMap, Process, Publisher, PublisherThread, Registered, Registration,
    Source,
};
use memmap2::{MmapOptions, MmapRaw};
use nix::time::{ClockId, clock_getcpuclockid};
use nix::unistd::Pid;

use backlog::Backlog;

const CALM_PERIOD: Duration = Duration::from_millis(10);
const BUSY_PERIOD: Duration = Duration::from_millis(1);
/// A consumer has nothing to do if it takes less than a tenth of a CPU for this long, and no thread
/// of it is waiting for a CPU or a disk.
const REST_TIME: Duration = Duration::from_millis(10);

/// The page of a ring buffer that says how much has been written to it.
struct Position(MmapRaw);

impl Position {
    fn produced_bytes(&self) -> u64 {
        // SAFETY: the mapping is page-aligned and long enough, and any bytes are a valid integer.
        unsafe { self.0.as_ptr().cast::<u64>().read_volatile() }
    }
}

pub struct Queue {
    thread: Option<PublisherThread>,
    position: Arc<Position>,
    registration: Registration,
    capacity_bytes: u64,
    pid: u32,
    /// The collector's descriptor of the ring, and the ring's id.
    held: (RawFd, u32),
}

fn has_busy_thread(pid: u32) -> bool {
    let threads = procfs::process::Process::new(pid as i32).and_then(|process| process.tasks());
    let mut states = threads
        .into_iter()
        .flatten()
        .filter_map(|thread| thread.ok()?.stat().ok());
    states.any(|stat| matches!(stat.state, 'R' | 'D'))
}

impl Queue {
    pub fn open(
        description: &Description,
        capacity_bytes: u64,
        pid: u32,
        ring: &HeldMap,
    ) -> io::Result<Self> {
        let page = MmapOptions::new()
            .offset(procfs::page_size())
            .len(size_of::<u64>())
            .map_raw_read_only(&ring.fd)?;
        // No CPU writes to the second ring. It shows that the consumer is at work.
        let source = Source::Published {
            capacities_bytes: vec![capacity_bytes; 2],
            ring_of_cpu: Some(vec![Some(0); MAX_RINGS]),
        };
        Ok(Self {
            thread: None,
            position: Arc::new(Position(page)),
            registration: Registration {
                // A queue holds events, and the largest takes one place like any other.
                largest_write_bytes: Some((capacity_bytes / 4096) as u32),
                ..Registration::new(description.queue_name(), source)
            },
            capacity_bytes,
            pid,
            held: (ring.number, ring.info.id),
        })
    }
}

impl Publisher for Queue {
    fn buffers(&mut self) -> io::Result<Buffers> {
        Ok(
            match Process::map_id_at(self.pid, self.held.0) == Some(self.held.1) {
                true => Buffers::Ready(self.registration.clone()),
                false => Buffers::Closed,
            },
        )
    }

    fn publish(&mut self, registered: Registered) -> io::Result<()> {
        let feed = registered
            .feed
            .ok_or_else(|| io::Error::other("the daemon gave no feed"))?;
        let (pid, position) = (self.pid, self.position.clone());
        let clock: ClockId = clock_getcpuclockid(Pid::from_raw(pid as i32))?;
        let mut backlog = Backlog::new(self.capacity_bytes, position.produced_bytes());
        // The time, the consumer's CPU time and the ring's position, at the last look.
        let mut last: Option<(Instant, Duration, u64)> = None;
        let round = move || {
            let produced_bytes = position.produced_bytes();
            if !backlog.matters(produced_bytes) {
                last = None;
            } else if last.is_none_or(|(then, ..)| then.elapsed() >= REST_TIME) {
                let (now, cpu) = (Instant::now(), Duration::from(clock.now().ok()?));
                if let Some((then, cpu_then, bytes_then)) = last.replace((now, cpu, produced_bytes))
                {
                    match cpu.saturating_sub(cpu_then) < (now - then) / 10 && !has_busy_thread(pid)
                    {
                        true => backlog.rest(bytes_then),
                        false => backlog.work(now - then, produced_bytes),
                    }
                }
            }
            let [queue, progress, ..] = &feed.rings;
            queue
                .fill_bytes
                .store(backlog.fill_bytes(produced_bytes), Relaxed);
            queue.produced_bytes.store(produced_bytes, Relaxed);
            progress
                .produced_bytes
                .store(backlog.progress_bytes, Relaxed);
            feed.beat();
            Some(if last.is_some() {
                BUSY_PERIOD
            } else {
                CALM_PERIOD
            })
        };
        self.thread = Some(PublisherThread::start(pid, round)?);
        Ok(())
    }
}
