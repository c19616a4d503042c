//! Copies transitions from the scheduler's ring to a file.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use aegis_feed::bpf::MapInfo;
use aegis_feed::text::is_feed_name;
use aegis_feed::{Client, SOCKET_PATH};
use aegis_learn::{Recording, Setting, Transition};
use anyhow::{Context, Result, ensure};
use libbpf_rs::{MapHandle, RingBufferBuilder};

const PERIOD: Duration = Duration::from_millis(200);
const PROGRESS_PERIOD: Duration = Duration::from_secs(10);

/// Records until it is interrupted, or the file is full. Whatever ends it, the file can be used.
pub fn record(path: &Path, collector: Option<&str>, is_interrupted: &AtomicBool) -> Result<()> {
    ensure!(
        collector.is_none_or(is_feed_name),
        "--collector must be 1 to 31 letters, digits, `-` or `_`"
    );
    let daemon = Client::connect(SOCKET_PATH)?;
    let ring = MapHandle::from_map_id(MapInfo::of(daemon.record()?.as_fd())?.id)?;
    let status = daemon.status()?;
    let in_use = status
        .feeds
        .first()
        .context("no collector is protected, so there is nothing to record; start one")?;
    let collector = collector
        .or(in_use.model.as_deref())
        .unwrap_or(&in_use.name);
    let setting = Setting::new(
        collector,
        status.queues.iter().map(|queue| queue.wait_ns).collect(),
    );

    let cannot_write = || format!("cannot write {}", path.display());
    let mut file = File::create_new(path).with_context(cannot_write)?;
    file.write_all(&Recording::head(&setting))
        .with_context(cannot_write)?;
    let (sender, received) = mpsc::channel();
    let mut reader = RingBufferBuilder::new();
    reader.add(&ring, move |bytes| {
        sender
            .send(Transition::from_bytes(bytes))
            .map_or(-1, |()| 0)
    })?;
    let reader = reader.build()?;
    // What an earlier recorder left is of another time.
    reader.consume()?;
    received.try_iter().for_each(drop);

    eprintln!("Recording for {collector}, until Ctrl-C. Only floods make transitions.");
    let (mut count, mut shown) = (0, Instant::now());
    while !is_interrupted.load(Relaxed) && count < Recording::MAX_TRANSITIONS {
        std::thread::sleep(PERIOD);
        reader.consume()?;
        let bytes: Vec<u8> = received
            .try_iter()
            .flatten()
            .flat_map(|it| it.to_bytes())
            .collect();
        file.write_all(&bytes).with_context(cannot_write)?;
        count += (bytes.len() / Transition::BYTES) as u64;
        // The daemon explores for as long as this connection is in use.
        daemon
            .status()
            .with_context(|| format!("{} has {count} transitions", path.display()))?;
        if shown.elapsed() >= PROGRESS_PERIOD {
            shown = Instant::now();
            eprintln!("{count} transitions");
        }
    }
    file.sync_all().with_context(cannot_write)?;
    eprintln!("{} has {count} transitions.", path.display());
    Ok(())
}
