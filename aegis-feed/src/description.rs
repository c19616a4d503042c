//! A collector as a config describes it: `docs/collectors.md`.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use serde::Deserialize;

use crate::protocol::{CAPACITY_BYTES, Counter};
use crate::text::is_feed_name;

/// A collector whose buffer is a BPF map.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a `[[collector]]` section")]
#[non_exhaustive]
pub struct Description {
    /// Its feed's name.
    pub name: String,
    /// The consumer's program: a whole path, or a file's name.
    pub program: String,
    /// The name of a ring buffer, of an array of them by CPU, or of a perf event array.
    pub buffer: String,
    /// Where it counts drops. The kernel counts those of a perf event array.
    pub drops: Option<DropCount>,
    /// The most that it writes at once.
    pub largest_write_bytes: Option<u32>,
    /// How much of a single ring buffer's data its own queues can take, if it has any.
    pub queue_bytes: Option<u64>,
}

/// Where a collector counts its drops. The place in the map is given as in a [`Counter`].
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "a table such as { map = \"stats\", index = 0 }"
)]
pub struct DropCount {
    map: String,
    index: Option<u32>,
    offset: Option<u32>,
    field: Option<String>,
}

impl DropCount {
    /// A member of the first entry of a map.
    pub fn of_field(map: &str, field: &str) -> Self {
        Self {
            map: map.into(),
            index: Some(0),
            offset: None,
            field: Some(field.into()),
        }
    }

    /// The name of an array, or of a per-CPU array.
    pub fn map(&self) -> &str {
        &self.map
    }

    /// The place in that map.
    pub fn counter(&self) -> Counter {
        Counter {
            index: self.index,
            offset: self.offset.unwrap_or(0),
            field: self.field.as_deref().map(Box::from),
            except: None,
        }
    }
}

fn is_map_name(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_.".contains(&byte);
    !name.is_empty() && name.bytes().all(is_allowed)
}

impl Description {
    /// With nothing optional.
    pub fn new(name: &str, program: &str, buffer: &str) -> Self {
        Self {
            name: name.into(),
            program: program.into(),
            buffer: buffer.into(),
            drops: None,
            largest_write_bytes: None,
            queue_bytes: None,
        }
    }

    /// The name of the feed for its own queues.
    pub fn queue_name(&self) -> String {
        format!("{}-queue", self.name)
    }

    /// Checks all that can be checked without the collector. An error is the rule that is broken.
    pub fn validate(&self) -> Result<(), &'static str> {
        let (program, drops) = (&self.program, self.drops.as_ref());
        let rules = [
            (
                is_feed_name(&self.name),
                "`name` must be 1 to 31 letters, digits, `-` or `_`",
            ),
            (
                !program.is_empty()
                    && !program.ends_with('/')
                    && program.starts_with('/') == program.contains('/'),
                "`program` must be a file's name, or its whole path from `/`",
            ),
            (
                is_map_name(&self.buffer),
                "`buffer` must be a map's name, as `bpftool map` shows it",
            ),
            (
                drops.is_none_or(|drops| is_map_name(&drops.map)),
                "`drops.map` must be a map's name, as `bpftool map` shows it",
            ),
            (
                drops.is_none_or(|drops| drops.offset.is_none() || drops.field.is_none()),
                "`drops` takes `offset` or `field`, and not both",
            ),
            (
                self.largest_write_bytes != Some(0),
                "`largest_write_bytes` must be at least 1",
            ),
            (
                self.queue_bytes
                    .is_none_or(|bytes| CAPACITY_BYTES.contains(&bytes)),
                "`queue_bytes` must be from 4096 to 2^40",
            ),
            (
                self.queue_bytes.is_none() || is_feed_name(&self.queue_name()),
                "with `queue_bytes`, `name` must be at most 25 characters",
            ),
        ];
        rules
            .into_iter()
            .try_for_each(|(holds, rule)| holds.then_some(()).ok_or(rule))
    }

    /// Whether a link `/proc/<pid>/exe` is to its program, even one that an upgrade has replaced.
    pub fn is_of(&self, executable: &Path) -> bool {
        let path = executable.as_os_str().as_bytes();
        let path = path.strip_suffix(b" (deleted)").unwrap_or(path);
        let name = path.rsplit(|&byte| byte == b'/').next();
        [Some(path), name].contains(&Some(self.program.as_bytes()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_program_is_known_by_its_name_or_its_path_even_once_it_is_replaced() {
        let is_of = |program, path| Description::new("a", program, "b").is_of(Path::new(path));
        assert!(is_of("snoop", "/usr/sbin/snoop") && is_of("/usr/sbin/snoop", "/usr/sbin/snoop"));
        assert!(is_of("snoop", "/usr/sbin/snoop (deleted)"));
        assert!(!is_of("snoop", "/usr/sbin/opensnoop") && !is_of("/sbin/snoop", "/usr/sbin/snoop"));
    }
}
