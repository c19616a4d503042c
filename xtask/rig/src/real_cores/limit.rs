//! A cgroup with a CPU limit, for one process of the benchmark's.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

/// Of each 100 ms.
const QUOTA_US: &str = "50000";

pub struct Limit(PathBuf);

impl Limit {
    /// Half a CPU, with either version of cgroups.
    pub fn on(pid: u32) -> Result<Self> {
        let (tree, quota) = match Path::new("/sys/fs/cgroup/cpu/cpu.shares").exists() {
            true => ("/sys/fs/cgroup/cpu", "cpu.cfs_quota_us"),
            false => ("/sys/fs/cgroup", "cpu.max"),
        };
        let folder = Path::new(tree).join(format!("aegis-bench-{pid}"));
        fs::create_dir(&folder)?;
        let limit = Self(folder);
        fs::write(limit.0.join(quota), QUOTA_US).context("the CPU controller must be on")?;
        fs::write(limit.0.join("cgroup.procs"), pid.to_string())?;
        Ok(limit)
    }

    /// The part of its periods in which it was throttled.
    pub fn throttled(&self) -> Result<f64> {
        let stat = fs::read_to_string(self.0.join("cpu.stat"))?;
        let count = |name: &str| -> Result<f64> {
            let value = stat.lines().find_map(|line| line.strip_prefix(name));
            Ok(value.context("cpu.stat lacks a count")?.trim().parse()?)
        };
        Ok(count("nr_throttled")? / count("nr_periods")?.max(1.0))
    }
}

impl Drop for Limit {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.0);
    }
}
