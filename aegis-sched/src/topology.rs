//! Which CPUs share a last-level cache.

use std::fs;
use std::path::Path;

use aegis_guard::cpus::{CPU_DIR, read_cpu_list};
use anyhow::Result;

use crate::skeleton::types;

const MAX_DOMAINS: usize = types::topology::MAX_DOMAINS.0 as usize;

/// The lowest CPU that shares this one's last-level cache. An offline CPU does not say.
fn cache_leader(dir: &Path, cpu: u32) -> Option<u32> {
    let caches = fs::read_dir(dir.join(format!("cpu{cpu}/cache"))).ok()?;
    let (_, last) = caches
        .filter_map(|cache| {
            let path = cache.ok()?.path();
            let level = fs::read_to_string(path.join("level")).ok()?;
            Some((level.trim().parse::<u8>().ok()?, path))
        })
        .max()?;
    let sharers = read_cpu_list(&last.join("shared_cpu_list")).ok()?;
    sharers.first().copied()
}

/// The CPUs of each cache domain. Every possible CPU is in one.
pub fn domains() -> Result<Vec<Vec<u32>>> {
    domains_in(Path::new(CPU_DIR))
}

fn domains_in(dir: &Path) -> Result<Vec<Vec<u32>>> {
    let mut leaders = Vec::new();
    let mut domains: Vec<Vec<u32>> = Vec::new();
    let mut previous = 0;
    for cpu in read_cpu_list(&dir.join("possible"))? {
        // A CPU that does not say joins its neighbour.
        let leader = cache_leader(dir, cpu).unwrap_or(previous);
        previous = leader;
        if !leaders.contains(&leader) {
            leaders.push(leader);
        }
        let index = leaders.iter().position(|&known| known == leader);
        let index = index.unwrap_or(0) % MAX_DOMAINS;
        domains.resize(domains.len().max(index + 1), Vec::new());
        domains[index].push(cpu);
    }
    Ok(domains)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn domains_of(count: u32, last_level: impl Fn(u32) -> Option<String>) -> Vec<Vec<u32>> {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("possible"), format!("0-{}\n", count - 1)).unwrap();
        for cpu in 0..count {
            let Some(shared) = last_level(cpu) else {
                continue;
            };
            for (level, shared) in [(1, cpu.to_string()), (3, shared)] {
                let cache = dir.path().join(format!("cpu{cpu}/cache/index{level}"));
                fs::create_dir_all(&cache).unwrap();
                fs::write(cache.join("level"), format!("{level}\n")).unwrap();
                fs::write(cache.join("shared_cpu_list"), shared).unwrap();
            }
        }
        domains_in(dir.path()).unwrap()
    }

    #[test]
    fn interleaved_sockets_become_two_domains() {
        let domains = domains_of(4, |cpu| Some(["0,2", "1,3"][cpu as usize % 2].into()));
        assert_eq!(domains, [[0, 2], [1, 3]]);
    }

    #[test]
    fn a_host_that_describes_no_cache_is_one_domain() {
        assert_eq!(domains_of(3, |_| None), [[0, 1, 2]]);
    }

    #[test]
    fn private_caches_on_512_cpus_fold_into_the_domains_that_there_are() {
        let domains = domains_of(512, |cpu| Some(cpu.to_string()));
        assert_eq!(domains.len(), MAX_DOMAINS);
        assert!(domains.iter().all(|cpus| cpus.len() == 4));
    }
}
