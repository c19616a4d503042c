//! The kernel's lists of CPUs.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

/// Where the kernel describes them.
pub const CPU_DIR: &str = "/sys/devices/system/cpu";

/// Reads a list such as `0-3,8`.
fn parse_cpu_list(text: &str) -> Option<Vec<u32>> {
    let mut cpus = Vec::new();
    for range in text.trim().split(',').filter(|range| !range.is_empty()) {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        cpus.extend((first.parse::<u16>().ok()?..=last.parse().ok()?).map(u32::from));
    }
    Some(cpus)
}

/// The list in a file.
pub fn read_cpu_list(path: &Path) -> Result<Vec<u32>> {
    let text =
        fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
    parse_cpu_list(&text).with_context(|| format!("{} is not a list of CPUs", path.display()))
}

/// One of the kernel's lists of CPUs: `possible`, `online` or `isolated`.
pub fn list(name: &str) -> Result<Vec<u32>> {
    read_cpu_list(&Path::new(CPU_DIR).join(name))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn a_list_of_ranges_gives_every_cpu_in_them(ranges: Vec<(u8, u8)>) {
            let text: Vec<_> = ranges.iter().map(|(a, b)| format!("{a}-{b}")).collect();
            let cpus = ranges.iter().flat_map(|&(a, b)| u32::from(a)..=u32::from(b));
            prop_assert_eq!(parse_cpu_list(&text.join(",")), Some(cpus.collect()));
        }
    }
}
