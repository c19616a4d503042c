//! Finds the cgroups that the config spares.

use std::collections::BTreeMap;
use std::path::Path;

use aegis_guard::{Guard, MAX_SPARED_CGROUPS};
use tracing::warn;

use crate::config::Config;
use crate::{cgroups, owners};

/// So much of what matches nothing fits in a status.
const MOST_UNMATCHED: usize = 4;
const LONGEST_UNMATCHED_CHARS: usize = 200;

/// By id, for those that exist now: by how many percent each may be slowed. Of two rules for one, the milder holds.
/// Also the paths that match nothing.
fn caps(config: &Config) -> (BTreeMap<u64, u32>, Vec<String>) {
    let namespaces = &config.never_slow_namespaces;
    let pods = (!namespaces.is_empty()).then(|| owners::pods(Path::new(owners::POD_LOGS)));
    let pods = pods
        .into_iter()
        .flatten()
        .filter(|pod| namespaces.contains(&pod.namespace));
    let of_pods = cgroups::ids(&Vec::from_iter(pods.flat_map(|pod| pod.cgroups())));
    let mut caps = BTreeMap::from_iter(of_pods.into_iter().map(|id| (id, 0)));
    let never = config.never_slow.iter().map(|pattern| (pattern, &0));
    let mut unmatched = Vec::new();
    for (pattern, &percent) in never.chain(&config.slow_at_most) {
        let mut ids = cgroups::ids_matching(pattern).peekable();
        if ids.peek().is_none() && unmatched.len() < MOST_UNMATCHED {
            unmatched.push(pattern.chars().take(LONGEST_UNMATCHED_CHARS).collect());
        }
        for id in ids {
            let cap = caps.entry(id).or_insert(percent);
            *cap = percent.min(*cap);
        }
    }
    (caps, unmatched)
}

#[derive(Default)]
pub struct Spared {
    /// The first few of the config's paths that match no cgroup now.
    pub unmatched: Vec<String>,
    has_warned: bool,
}

impl Spared {
    /// Tells the guard of them. A service that restarts gets a new cgroup, so this is done again and again.
    pub fn keep(&mut self, guard: &mut Guard, config: &Config) {
        let (caps, unmatched) = caps(config);
        self.unmatched = unmatched;
        let count = caps.len();
        let outcome = guard.set_spared_cgroups(caps.into_iter().take(MAX_SPARED_CGROUPS).collect());
        let is_short = count > MAX_SPARED_CGROUPS || outcome.is_err();
        if std::mem::replace(&mut self.has_warned, is_short) || !is_short {
            return;
        }
        match outcome {
            Err(error) => warn!("a cgroup that the config spares may be slowed: {error:#}"),
            Ok(()) => warn!(
                "the config spares {count} cgroups, and only the oldest {MAX_SPARED_CGROUPS} are; name one above them instead"
            ),
        }
    }
}
