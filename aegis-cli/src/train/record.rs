//! Reads transitions from the scheduler's ring, and writes them to a recording.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use aegis_feed::bpf::MapInfo;
use aegis_feed::{Client, SOCKET_PATH};
use aegis_learn::{Decision, Recording, Setting, Transition};
use anyhow::{Context, Result};
use libbpf_rs::{MapHandle, RingBuffer, RingBufferBuilder};

use super::Interrupt;

const PERIOD: Duration = Duration::from_millis(200);
const PROGRESS_PERIOD: Duration = Duration::from_secs(10);

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

/// How the daemon is set now, for a collector, or else the one whose model is in use.
pub fn setting(daemon: &Client, collector: Option<&str>) -> Result<Setting> {
    let status = daemon.status()?;
    let feed = status.feeds.first();
    let feed =
        feed.context("no collector is protected, so there is nothing to record; start one")?;
    let collector = collector.or(feed.model.as_deref()).unwrap_or(&feed.name);
    Ok(Setting::new(
        collector,
        if status.policy.as_deref() == Some("paper") {
            Decision::Queue
        } else {
            Decision::Pass
        },
        status.queues.iter().map(|queue| queue.wait_ns).collect(),
    ))
}

/// A new recording.
pub fn create(path: &Path, setting: &Setting) -> Result<File> {
    let mut file = File::create_new(path).with_context(|| cannot_write(path))?;
    file.write_all(&Recording::head(setting))
        .with_context(|| cannot_write(path))?;
    Ok(file)
}

/// The scheduler explores, under the guard, for as long as this is in use.
pub struct Recorder {
    pub daemon: Client,
    reader: RingBuffer<'static>,
    received: Receiver<Option<Transition>>,
    _ring: MapHandle,
}

impl Recorder {
    pub fn start() -> Result<Self> {
        let daemon = Client::connect(SOCKET_PATH)?;
        let ring = MapHandle::from_map_id(MapInfo::of(daemon.record()?.as_fd())?.id)?;
        let (sender, received) = mpsc::channel();
        let mut reader = RingBufferBuilder::new();
        reader.add(&ring, move |bytes| {
            sender
                .send(Transition::from_bytes(bytes))
                .map_or(-1, |()| 0)
        })?;
        let recorder = Self {
            daemon,
            reader: reader.build()?,
            received,
            _ring: ring,
        };
        // What an earlier recorder left is of another time.
        recorder.next_batch()?;
        Ok(recorder)
    }

    /// Waits for a moment, and returns what has come since the last call.
    pub fn next_batch(&self) -> Result<Vec<Transition>> {
        std::thread::sleep(PERIOD);
        self.reader.consume()?;
        // The daemon closes a connection that is silent.
        self.daemon.status()?;
        Ok(self.received.try_iter().flatten().collect())
    }

    /// Adds to a file that has `count` transitions, until it has `goal` or a signal comes. Returns how
    /// many it has. Whatever ends it, the file can be used.
    pub(super) fn append(
        self,
        mut file: File,
        path: &Path,
        mut count: u64,
        goal: u64,
        interrupt: &Interrupt,
    ) -> Result<u64> {
        let mut shown = Instant::now();
        while !interrupt.has_come() && count < goal {
            let batch = self
                .next_batch()
                .with_context(|| format!("{} has {count} transitions", path.display()))?;
            let bytes: Vec<u8> = batch.iter().flat_map(Transition::to_bytes).collect();
            file.write_all(&bytes).with_context(|| cannot_write(path))?;
            count += batch.len() as u64;
            if shown.elapsed() >= PROGRESS_PERIOD {
                shown = Instant::now();
                eprintln!("{count} transitions");
            }
        }
        file.sync_all().with_context(|| cannot_write(path))?;
        Ok(count)
    }
}
