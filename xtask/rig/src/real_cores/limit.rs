//! A cgroup for some of a benchmark's processes, with either version of cgroups.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

const ROOT: &str = "/sys/fs/cgroup";
/// Of each 100 ms.
const QUOTA_US: &str = "50000";

pub struct Limit {
    pub name: String,
    /// That of the CPU controller is first. With v1, the guard goes by the tree of `pids`.
    folders: Vec<PathBuf>,
}

fn is_v1() -> bool {
    Path::new(ROOT).join("cpu/cpu.shares").exists()
}

impl Limit {
    /// Empty, and with no limit.
    pub fn none(name: &str) -> Result<Self> {
        let (name, folders) = (
            format!("aegis-bench-{}-{name}", std::process::id()),
            Vec::new(),
        );
        let mut limit = Self { name, folders };
        let trees: &[&str] = if is_v1() { &["cpu", "pids"] } else { &[""] };
        for tree in trees {
            let folder = Path::new(ROOT).join(tree).join(&limit.name);
            fs::create_dir(&folder)?;
            limit.folders.push(folder);
        }
        Ok(limit)
    }

    /// Half a CPU for a process.
    pub fn on(pid: u32) -> Result<Self> {
        let limit = Self::none(&pid.to_string())?;
        let quota = if is_v1() {
            "cpu.cfs_quota_us"
        } else {
            "cpu.max"
        };
        fs::write(limit.folders[0].join(quota), QUOTA_US)
            .context("the CPU controller must be on")?;
        limit.add(pid).map(|()| limit)
    }

    pub fn add(&self, pid: u32) -> Result<()> {
        let add = |folder: &PathBuf| fs::write(folder.join("cgroup.procs"), pid.to_string());
        Ok(self.folders.iter().try_for_each(add)?)
    }

    /// Gives it the greatest weight, or the usual one.
    pub fn favour(&self, is_on: bool) -> Result<()> {
        let (file, weights) = match is_v1() {
            true => ("cpu.shares", ["1024", "262144"]),
            false => ("cpu.weight", ["100", "10000"]),
        };
        Ok(fs::write(
            self.folders[0].join(file),
            weights[usize::from(is_on)],
        )?)
    }

    /// The part of its periods in which it was throttled.
    pub fn throttled(&self) -> Result<f64> {
        let stat = fs::read_to_string(self.folders[0].join("cpu.stat"))?;
        let count = |name: &str| -> Result<f64> {
            let value = stat.lines().find_map(|line| line.strip_prefix(name));
            Ok(value.context("cpu.stat lacks a count")?.trim().parse()?)
        };
        Ok(count("nr_throttled")? / count("nr_periods")?.max(1.0))
    }
}

impl Drop for Limit {
    fn drop(&mut self) {
        for folder in &self.folders {
            let _ = fs::remove_dir(folder);
        }
    }
}
