//! The record's files: numbered segments of entries that have ended, and `current`, which is written
//! over with those that go on.

use std::collections::HashMap;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::mem::{Discriminant, discriminant};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::{Entry, Fact};

const CURRENT: &str = "current";
const SEGMENT_BYTES: u64 = 1 << 20;
const MAX_SEGMENTS: usize = 32;

/// All that a record has.
#[derive(Debug, Default)]
pub struct Contents {
    /// In the order in which they ended.
    pub entries: Vec<Entry>,
    /// Lines that are damaged, or from a later release.
    pub unreadable: u64,
}

pub struct Store {
    dir: PathBuf,
    segment_bytes: u64,
    current: File,
    current_bytes: usize,
}

fn segment(dir: &Path, number: u64) -> PathBuf {
    dir.join(format!("{number:08}.log"))
}

/// The oldest first.
fn segment_numbers(dir: &Path) -> io::Result<Vec<u64>> {
    let number = |file: fs::DirEntry| {
        file.file_name()
            .to_str()?
            .strip_suffix(".log")?
            .parse()
            .ok()
    };
    let mut numbers: Vec<u64> = fs::read_dir(dir)?.flatten().filter_map(number).collect();
    numbers.sort_unstable();
    Ok(numbers)
}

fn read_file(path: &Path) -> io::Result<Vec<Option<Entry>>> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Vec::new(),
        bytes => bytes?,
    };
    let lines = bytes
        .split(|&byte| byte == b'\n')
        .filter(|line| !line.is_empty());
    Ok(lines.map(Entry::from_line).collect())
}

fn lines_of(entries: &[Entry]) -> String {
    entries.iter().map(Entry::to_line).collect()
}

/// The same for an entry as it goes on and once it has ended.
fn key_of(entry: &Entry) -> (u64, Discriminant<Fact>, Option<(String, String)>) {
    let feed = match &entry.fact {
        Fact::Feed(feed) => Some((feed.name.clone(), feed.epoch.id.clone())),
        _ => None,
    };
    (entry.from_ms, discriminant(&entry.fact), feed)
}

/// Reads the record in a folder, while a daemon may be writing it.
pub fn read(dir: &Path) -> io::Result<Contents> {
    // This first: an entry that leaves it meanwhile is in a segment by then.
    let current = read_file(&dir.join(CURRENT))?;
    let mut lines = Vec::new();
    for number in segment_numbers(dir)? {
        lines.append(&mut read_file(&segment(dir, number))?);
    }
    let (mut contents, mut places) = (Contents::default(), HashMap::new());
    contents.unreadable = lines.iter().filter(|line| line.is_none()).count() as u64;
    for entry in lines.into_iter().chain(current).flatten() {
        let place = *places
            .entry(key_of(&entry))
            .or_insert(contents.entries.len());
        match contents.entries.get_mut(place) {
            Some(known) if known.to_ms < entry.to_ms => *known = entry,
            Some(_) => {}
            None => contents.entries.push(entry),
        }
    }
    Ok(contents)
}

impl Store {
    /// Ends the entries that a killed daemon left going on.
    pub fn open(dir: &Path) -> io::Result<Self> {
        DirBuilder::new()
            .recursive(true)
            .create(dir.parent().unwrap_or(dir))?;
        DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
        let path = dir.join(CURRENT);
        let left: Vec<Entry> = read_file(&path)?.into_iter().flatten().collect();
        let store = Self {
            dir: dir.into(),
            segment_bytes: SEGMENT_BYTES,
            current: File::options()
                .create(true)
                .write(true)
                .truncate(false)
                .mode(0o600)
                .open(path)?,
            current_bytes: usize::MAX,
        };
        store.append(&left)?;
        Ok(store)
    }

    /// Adds entries that have ended, and removes the oldest segments to stay within the bound.
    pub fn append(&self, entries: &[Entry]) -> io::Result<()> {
        if entries.is_empty() {
            return Ok(());
        }
        let mut numbers = segment_numbers(&self.dir)?;
        let has_room = |&number: &u64| {
            fs::metadata(segment(&self.dir, number))
                .is_ok_and(|file| file.len() < self.segment_bytes)
        };
        let number = numbers.pop_if(|last| has_room(last));
        let number = number.unwrap_or_else(|| numbers.last().map_or(1, |last| last + 1));
        for &old in numbers.iter().rev().skip(MAX_SEGMENTS - 1) {
            fs::remove_file(segment(&self.dir, old))?;
        }
        let path = segment(&self.dir, number);
        let mut file = File::options()
            .create(true)
            .read(true)
            .append(true)
            .mode(0o600)
            .open(path)?;
        let mut last = [b'\n'];
        if let Some(end) = file.metadata()?.len().checked_sub(1) {
            file.read_exact_at(&mut last, end)?;
        }
        // A torn line must not take the next with it.
        let mend = if last == [b'\n'] { "" } else { "\n" };
        file.write_all(format!("{mend}{}", lines_of(entries)).as_bytes())?;
        file.sync_data()
    }

    /// Says which entries go on. The kernel writes them out in its own time.
    pub fn set_current(&mut self, entries: &[Entry]) -> io::Result<()> {
        let lines = lines_of(entries);
        self.current.write_all_at(lines.as_bytes(), 0)?;
        if lines.len() < std::mem::replace(&mut self.current_bytes, lines.len()) {
            self.current.set_len(lines.len() as u64)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(from_ms: u64, to_ms: u64) -> Entry {
        Entry {
            from_ms,
            to_ms,
            fact: Fact::Running,
        }
    }

    #[test]
    fn an_entry_that_a_killed_daemon_left_is_kept_once() {
        let dir = tempfile::tempdir().unwrap();
        let mut killed = Store::open(dir.path()).unwrap();
        killed.set_current(&[run(1, 2), run(3, 4)]).unwrap();
        killed.append(&[run(1, 3)]).unwrap();
        assert_eq!(read(dir.path()).unwrap().entries, [run(1, 3), run(3, 4)]);
        Store::open(dir.path())
            .unwrap()
            .set_current(&[run(8, 9)])
            .unwrap();
        assert_eq!(
            read(dir.path()).unwrap().entries,
            [run(1, 3), run(3, 4), run(8, 9)]
        );
    }

    #[test]
    fn a_torn_last_line_loses_only_itself() {
        for kept in 1..run(2, 3).to_line().len() - 1 {
            let dir = tempfile::tempdir().unwrap();
            let torn = run(1, 2).to_line() + &run(2, 3).to_line()[..kept];
            fs::write(segment(dir.path(), 1), torn).unwrap();
            Store::open(dir.path())
                .unwrap()
                .append(&[run(4, 5)])
                .unwrap();
            let contents = read(dir.path()).unwrap();
            assert_eq!(
                (contents.entries, contents.unreadable),
                (vec![run(1, 2), run(4, 5)], 1)
            );
        }
    }

    #[test]
    fn the_oldest_entries_go_when_the_record_is_full() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store {
            segment_bytes: 1,
            ..Store::open(dir.path()).unwrap()
        };
        (0..50).for_each(|at| store.append(&[run(at, at + 1)]).unwrap());
        let newest: Vec<_> = (50 - MAX_SEGMENTS as u64..50)
            .map(|at| run(at, at + 1))
            .collect();
        assert_eq!(read(dir.path()).unwrap().entries, newest);
    }
}
