//! The search of the host's processes, and how often it is repeated.

use std::collections::HashMap;
use std::fs;
use std::os::fd::AsFd;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use aegis_feed::bpf::{self, MapInfo};
use aegis_feed::{Adapter, Process};
use aegis_guard::{Rings, cpus};
use anyhow::{Context, Result};
use nix::sys::signal::kill;
use nix::unistd::Pid;
use tracing::debug;

use super::publishers::Publishers;
use super::{Hint, Message, Outbox};
use crate::feeds::{Candidate, Consumer, Origin};
use crate::privilege;

/// How often to ask the kernel for new maps, which costs one system call.
const POLL_PERIOD: Duration = Duration::from_millis(100);
/// The same, once a collector has been found. Few hosts have a second, and a restart gives a hint.
const SLOWEST_POLL: Duration = Duration::from_millis(500);
/// A new ring starts searches of `/proc`, which then thin out to this period.
const SLOWEST_SEARCH: Duration = Duration::from_secs(30);
/// But only to this one while a collector has yet to map its rings: eAudit loads its probes first.
const SLOWEST_SEARCH_FOR_LOADER: Duration = Duration::from_millis(500);
/// A process that holds a collector's maps for longer, and maps no ring, is not loading.
const LOAD_TIME: Duration = Duration::from_secs(300);
/// A collector gives CPUs their rings one by one. One with CPUs left over has finished by now.
const SETTLE_TIME: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Searcher {
    adapters: Vec<Box<dyn Adapter>>,
    publishers: Publishers,
    newest_map: u32,
    /// All that the first search looks at, if there are any.
    expected: Vec<u32>,
    /// The processes that had BPF maps at the last search.
    holders: Vec<u32>,
    searched_all_at: Option<Instant>,
    /// Whether the last search met a process with a collector's maps, and its rings not mapped.
    saw_loader: bool,
    /// By the first ring's id: the rings as last seen, and since when.
    unsettled: HashMap<u32, (Vec<Option<u16>>, Instant)>,
}

impl Searcher {
    pub fn new(adapters: Vec<Box<dyn Adapter>>, expected: Vec<u32>) -> Self {
        Self {
            adapters,
            expected,
            ..Self::default()
        }
    }

    /// Returns when the daemon stops.
    pub fn run(mut self, daemon: &Outbox, hints: &Receiver<Hint>) {
        let (mut pause, mut due) = (POLL_PERIOD, Instant::now());
        let (mut hinted, mut began) = (false, Instant::now());
        let mut has_found = false;
        loop {
            let news = self.adapters.iter_mut().map(|adapter| adapter.has_news());
            if news.fold(hinted, |any, one| any | one) | self.has_new_ring() {
                self.searched_all_at = None;
                (pause, due, began) = (POLL_PERIOD, Instant::now(), Instant::now());
            }
            if Instant::now() >= due && !self.adapters.is_empty() {
                let candidates = self.search();
                has_found = !candidates.is_empty();
                let next_pause = self.pause_after(pause, candidates.len(), began.elapsed());
                for candidate in candidates {
                    if !daemon.send(Message::Found(candidate)) {
                        return;
                    }
                }
                (due, pause) = (Instant::now() + pause, next_pause);
            }
            self.publishers.keep(daemon);
            let is_calm =
                (has_found || !self.publishers.is_empty()) && !self.publishers.is_waiting();
            let longest = if is_calm { SLOWEST_POLL } else { POLL_PERIOD };
            hinted = match hints.recv_timeout(pause.min(longest)) {
                Err(RecvTimeoutError::Disconnected) => return,
                Ok(Hint::Adapters(adapters)) => {
                    self.adapters = adapters;
                    true
                }
                hint => hint.is_ok(),
            };
        }
    }

    /// A search reads every descriptor of a collector, so they thin out fast once all are found.
    fn pause_after(&self, pause: Duration, found: usize, since_news: Duration) -> Duration {
        let is_loading = self.saw_loader && since_news < LOAD_TIME;
        let has_found_all = found >= self.unsettled.len().max(1) && !self.publishers.is_waiting();
        match (is_loading, has_found_all) {
            (true, _) => pause.mul_f32(1.3).min(SLOWEST_SEARCH_FOR_LOADER),
            (false, false) => pause.mul_f32(1.3).min(SLOWEST_SEARCH),
            (false, true) => (pause * 3).min(SLOWEST_SEARCH),
        }
    }

    /// Map ids only grow, and only the privileged can make a ring.
    fn has_new_ring(&mut self) -> bool {
        let mut any = false;
        while let Some(id) = bpf::next_map_id(self.newest_map) {
            self.newest_map = id;
            let info = bpf::open_map(id).and_then(|map| MapInfo::of(map.as_fd()));
            any |= info
                .is_ok_and(|info| [bpf::RING_BUFFER, bpf::PERF_EVENT_ARRAY].contains(&info.kind));
        }
        any
    }

    /// A search of every process makes a thousand events, which can fill the ring of a collector
    /// that has attached its probes and is not yet reading. So most look only at those with maps.
    fn processes(&mut self) -> Vec<u32> {
        if !self.expected.is_empty() {
            return std::mem::take(&mut self.expected);
        }
        let holders = std::mem::take(&mut self.holders);
        // One that has exited may have left its maps to a child.
        let all_live = || {
            holders
                .iter()
                .all(|&pid| kill(Pid::from_raw(pid as i32), None).is_ok())
        };
        if self
            .searched_all_at
            .is_some_and(|at| at.elapsed() < SLOWEST_SEARCH)
            && all_live()
        {
            return holders;
        }
        self.searched_all_at = Some(Instant::now());
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        pids.filter(|&pid| pid != std::process::id()).collect()
    }

    fn search(&mut self) -> Vec<Candidate> {
        let mut found = Vec::new();
        self.saw_loader = false;
        for pid in self.processes() {
            if privilege::could_be_collector(pid) {
                match self.examine(pid) {
                    Ok(candidate) => found.extend(candidate),
                    Err(error) => debug!("passing over process {pid}: {error:#}"),
                }
            }
        }
        let is_found = |id: &u32| {
            found
                .iter()
                .any(|one| one.rings.map_ids.first() == Some(id))
        };
        self.unsettled.retain(|id, _| is_found(id));
        let online = cpus::list("online").unwrap_or_default();
        found.retain(|candidate| self.has_settled(&candidate.rings, &online));
        found
    }

    fn examine(&mut self, pid: u32) -> Result<Option<Candidate>> {
        // Opened before anything is trusted. If the id is reused meanwhile, this is a dead process.
        let consumer = Consumer::of(pid)?;
        let process = Process::inspect(consumer.pid)?;
        self.holders
            .extend((!process.maps.is_empty()).then_some(pid));
        let mut offers = self
            .adapters
            .iter()
            .map(|adapter| adapter.recognise(&process));
        let Some(offer) = offers.find_map(Result::transpose).transpose()? else {
            self.find_publisher(consumer, &process);
            return Ok(None);
        };
        let rings = Rings::of(&offer)?;
        let mappings = fs::read(format!("/proc/{}/maps", consumer.pid))?;
        if !privilege::could_be_collector(pid)
            || !maps_all(&String::from_utf8_lossy(&mappings), &rings)
        {
            self.saw_loader = true;
            return Ok(None);
        }
        let offered = offer
            .descriptors
            .rings
            .as_ref()
            .context("the adapter gave no rings")?;
        let map_id = MapInfo::of(offered.as_fd())?.id;
        let held = process.maps.iter().find(|map| map.info.id == map_id);
        let number = held.context("the process does not hold its rings")?.number;
        // It may have a second buffer behind its rings.
        self.find_publisher(consumer.try_clone()?, &process);
        Ok(Some(Candidate {
            offer,
            rings,
            consumer,
            helper: None,
            to_pin: Vec::new(),
            event_counts: None,
            origin: Origin::Discovered { number, map_id },
        }))
    }

    fn find_publisher(&mut self, consumer: Consumer, process: &Process) {
        if self.publishers.is_settled(consumer.pid) {
            return;
        }
        let mut adapters = self.adapters.iter();
        match adapters.find_map(|adapter| adapter.publisher(process).transpose()) {
            Some(Ok(publisher)) => self.publishers.add(consumer, publisher),
            Some(Err(error)) => self.publishers.fail(consumer, &error.into()),
            None => {}
        }
    }

    fn has_settled(&mut self, rings: &Rings, online: &[u32]) -> bool {
        let Some(&id) = rings.map_ids.first() else {
            return true;
        };
        let now = || (rings.ring_of_cpu.clone(), Instant::now());
        let seen = self.unsettled.entry(id).or_insert_with(now);
        if seen.0 != rings.ring_of_cpu {
            *seen = now();
        }
        online
            .iter()
            .all(|&cpu| rings.at_cpu(cpu as usize).is_some())
            || seen.1.elapsed() >= SETTLE_TIME
    }
}

/// Whether `/proc/<pid>/maps` shows a readable mapping for the data of each ring. It does not say
/// which map a mapping is of, but a ring's data starts one page in, and is at least its size.
fn maps_all(mappings: &str, rings: &Rings) -> bool {
    let hex = |text: &str| u64::from_str_radix(text, 16).ok();
    let is_ring_data = |line: &str| -> Option<bool> {
        let fields: Vec<&str> = line.split_ascii_whitespace().collect();
        let [range, access, offset, _, _, "anon_inode:bpf-map"] = fields[..] else {
            return None;
        };
        let (start, end) = range.split_once('-')?;
        let bytes = hex(end)?.checked_sub(hex(start)?)?;
        Some(access.starts_with('r') && hex(offset)? > 0 && bytes > rings.smallest_bytes())
    };
    let mapped = mappings
        .lines()
        .filter(|line| is_ring_data(line) == Some(true));
    mapped.count() >= rings.map_ids.len()
}

#[cfg(test)]
mod tests {
    use super::*;

    const POSITION: &str = "7f00-8f00 rw-s 00000000 00:0f 12   anon_inode:bpf-map\n";
    const DATA: &str = "10000000-10201000 r--s 00001000 00:0f 12   anon_inode:bpf-map\n";

    fn two_rings() -> Rings {
        Rings {
            capacities_bytes: vec![1 << 20; 2],
            ring_of_cpu: vec![Some(0), Some(1)],
            map_ids: vec![7, 8],
        }
    }

    #[test]
    fn a_consumer_maps_the_data_of_every_ring() {
        assert!(maps_all(&[POSITION, DATA].concat().repeat(2), &two_rings()));
        assert!(!maps_all(
            &[POSITION, DATA, POSITION].concat(),
            &two_rings()
        ));
    }

    #[test]
    fn a_file_that_is_named_like_a_map_does_not_count() {
        let file = DATA.replace("anon_inode", "/tmp/x anon_inode");
        assert!(!maps_all(&file.repeat(2), &two_rings()));
    }

    #[test]
    fn between_searches_of_everyone_only_those_with_maps_are_looked_at() {
        let (mut searcher, us) = (Searcher::default(), std::process::id());
        assert!(searcher.processes().contains(&1));
        searcher.holders = vec![us];
        assert_eq!(searcher.processes(), [us]);
        searcher.holders = vec![us, i32::MAX as u32];
        assert!(searcher.processes().contains(&1));
    }

    #[test]
    fn searches_thin_out_fast_only_once_every_collector_has_been_found() {
        let mut searcher = Searcher::default();
        let is_fast = |searcher: &Searcher, found| {
            searcher.pause_after(POLL_PERIOD, found, Duration::ZERO) > 2 * POLL_PERIOD
        };
        assert!(!is_fast(&searcher, 0) && is_fast(&searcher, 1));
        for id in [1, 2] {
            searcher.unsettled.insert(id, (Vec::new(), Instant::now()));
        }
        assert!(!is_fast(&searcher, 1) && is_fast(&searcher, 2));
        searcher.saw_loader = true;
        assert!(!is_fast(&searcher, 2));
    }

    #[test]
    fn a_collector_that_is_still_adding_rings_is_left_until_it_has_settled() {
        let mut searcher = Searcher::default();
        assert!(searcher.has_settled(&two_rings(), &[0, 1]));
        assert!(!searcher.has_settled(&two_rings(), &[0, 1, 2]));
        searcher.unsettled.get_mut(&7).unwrap().1 -= SETTLE_TIME;
        assert!(searcher.has_settled(&two_rings(), &[0, 1, 2]));
    }
}
