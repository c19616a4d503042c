//! Writes the record on a thread of its own, so that a slow disk delays nothing else.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::sync::mpsc::{self, Receiver, SyncSender, TrySendError};
use std::time::{Duration, Instant};

use aegis_feed::status::Status;
use tracing::{info, warn};

use super::builder::EntryBuilder;
use super::store::Store;
use super::{BacklogFact, DIR, Entry, Epoch, now_ms};

/// What SIGKILL can take.
const WRITE_PERIOD_MS: u64 = 1000;
/// How many entries wait for a disk that is stuck, before the oldest are given up.
const MAX_WAITING: usize = 4096;
const LAST_WRITE_PATIENCE: Duration = Duration::from_secs(5);
const RETRY_PERIOD: Duration = Duration::from_millis(20);
/// The wall clock has been set, or the host has slept, if it moves this much against the other.
const CLOCK_STEP_MS: u64 = 1000;

struct Update {
    ended: Vec<Entry>,
    current: Vec<Entry>,
}

pub struct RecordWriter {
    builder: EntryBuilder,
    updates: Option<SyncSender<Update>>,
    /// Closed when the thread has written everything.
    finished: Receiver<()>,
    sent_ms: u64,
    clock_offset_ms: u64,
}

fn write_all(updates: &Receiver<Update>) {
    let (mut store, mut is_failing) = (None, false);
    for update in updates {
        let mut write = || -> io::Result<()> {
            let mut open = store
                .take()
                .map_or_else(|| Store::open(Path::new(DIR)), Ok)?;
            open.append(&update.ended)?;
            open.set_current(&update.current)?;
            store = Some(open);
            Ok(())
        };
        let written = write();
        match (&written, is_failing) {
            (Err(error), false) => {
                warn!("cannot write in {DIR}, so reports will show a gap: {error}")
            }
            (Ok(()), true) => info!("the record is being written again"),
            _ => {}
        }
        is_failing = written.is_err();
    }
}

impl RecordWriter {
    pub fn start() -> io::Result<Self> {
        let ((updates, received), (finishing, finished)) = (mpsc::sync_channel(4), mpsc::channel());
        std::thread::Builder::new()
            .name("aegis-record".into())
            .spawn(move || {
                write_all(&received);
                drop(finishing);
            })?;
        Ok(Self {
            builder: EntryBuilder::default(),
            updates: Some(updates),
            finished,
            sent_ms: 0,
            clock_offset_ms: 0,
        })
    }

    /// Since the last look, there has been a time with nothing in force.
    pub fn note_detachment(&mut self) {
        self.builder.note_detachment();
    }

    /// The consumers that an earlier daemon's brake still protects.
    pub fn note_braked(&mut self, pids: BTreeSet<u32>) {
        self.builder.braked = pids;
    }

    /// What has happened since the last look, if a collector is behind.
    pub fn note_backlog(&mut self, fact: Option<BacklogFact>) {
        self.builder.backlog.note(fact);
    }

    /// `epochs` are those of the status's feeds.
    pub fn look(&mut self, status: &Status, epochs: &[Epoch]) {
        let steady = aegis_feed::format::now();
        let now_ms = now_ms();
        let offset_ms = now_ms.saturating_sub(steady.as_millis() as u64);
        if std::mem::replace(&mut self.clock_offset_ms, offset_ms).abs_diff(offset_ms)
            >= CLOCK_STEP_MS
        {
            self.builder.step_to(now_ms);
        }
        self.builder.look(now_ms, status, epochs);
        if !self.builder.ended.is_empty() || now_ms.abs_diff(self.sent_ms) >= WRITE_PERIOD_MS {
            self.sent_ms = now_ms;
            self.send();
        }
    }

    /// Returns false if the thread is behind. The entries are then kept for the next try.
    fn send(&mut self) -> bool {
        let update = Update {
            ended: std::mem::take(&mut self.builder.ended),
            current: self.builder.current(),
        };
        if let Some(Err(TrySendError::Full(mut update))) = self
            .updates
            .as_ref()
            .map(|updates| updates.try_send(update))
        {
            update
                .ended
                .drain(..update.ended.len().saturating_sub(MAX_WAITING));
            self.builder.ended = update.ended;
            return false;
        }
        true
    }
}

impl Drop for RecordWriter {
    fn drop(&mut self) {
        self.builder.end();
        let began = Instant::now();
        while !self.send() && began.elapsed() < LAST_WRITE_PATIENCE {
            std::thread::sleep(RETRY_PERIOD);
        }
        self.updates = None;
        let patience = LAST_WRITE_PATIENCE.saturating_sub(began.elapsed());
        let _ = self.finished.recv_timeout(patience);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_entries_wait_for_a_disk_that_is_behind() {
        let ((updates, received), (finishing, finished)) = (mpsc::sync_channel(1), mpsc::channel());
        let mut writer = RecordWriter {
            builder: EntryBuilder::default(),
            updates: Some(updates),
            finished,
            sent_ms: 0,
            clock_offset_ms: 0,
        };
        writer.look(&Status::default(), &[]);
        let disk = std::thread::spawn(move || {
            let _finishing = finishing;
            std::thread::sleep(5 * RETRY_PERIOD);
            received.iter().collect::<Vec<_>>()
        });
        drop(writer);
        let updates = disk.join().unwrap();
        assert_eq!(updates.len(), 2);
        assert!(!updates[1].ended.is_empty() && updates[1].current.is_empty());
    }
}
