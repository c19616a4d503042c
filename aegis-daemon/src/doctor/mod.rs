//! Whether this host can run Aegis: for each obstacle, the cause and the cure.

mod host;

use std::path::Path;

use aegis_feed::format::MAX_RINGS;
use serde::Serialize;

use crate::config::{Config, Mode};
use crate::programs::{self, Programs};
use host::{BPF_FS, Host, TRACE_FS};

/// Something about the host that an operator must know.
#[derive(Clone, Debug, PartialEq, Serialize, thiserror::Error)]
#[error("{cause}; {cure}")]
pub struct Finding {
    /// A stable name for this kind of finding.
    pub check: &'static str,
    /// What is wrong.
    pub cause: String,
    /// What to do about it.
    pub cure: String,
}

/// What `aegis doctor` found.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    /// Whether there is no obstacle.
    pub ready: bool,
    /// The kernel's release.
    pub kernel: String,
    /// What stops Aegis from running.
    pub obstacles: Vec<Finding>,
    /// What does not, but matters.
    pub warnings: Vec<Finding>,
}

fn finding(check: &'static str, cause: impl Into<String>, cure: impl Into<String>) -> Finding {
    Finding {
        check,
        cause: cause.into(),
        cure: cure.into(),
    }
}

fn kernel_cure(host: &Host) -> &'static str {
    match (host.distribution.0.as_str(), host.distribution.1.as_str()) {
        ("debian", "13") => "install the kernel from trixie-backports",
        ("debian", "11" | "12") => {
            "upgrade to Debian 13 and install the kernel from trixie-backports"
        }
        ("ubuntu", "24.04") => "install the hardware enablement kernel, linux-generic-hwe-24.04",
        ("rhel" | "rocky" | "almalinux" | "centos", version) if version.starts_with(['8', '9']) => {
            "upgrade to release 10"
        }
        _ => "boot Linux 6.12 or later, built with CONFIG_SCHED_CLASS_EXT=y",
    }
}

/// All that can be told without loading the scheduler, the most basic first.
fn obstacles(host: &Host) -> Vec<Finding> {
    let kernel = &host.kernel;
    let mut found = Vec::new();
    if host.is_too_old {
        let cause = format!("this kernel ({kernel}) is too old");
        found.push(finding("kernel", cause, "Aegis needs Linux 5.15 or later"));
    } else if !host.has_sched_ext {
        let cause = format!("this kernel ({kernel}) has no sched_ext");
        found.push(finding("sched_ext", cause, kernel_cure(host)));
    } else if !host.has_btf {
        let cause = format!("this kernel ({kernel}) shows no BTF in /sys/kernel/btf");
        let cure = "mount the host's sysfs, or boot a kernel built with CONFIG_DEBUG_INFO_BTF=y";
        found.push(finding("btf", cause, cure));
    }
    if !host.isolated_cpus.is_empty() {
        let cause =
            "this host was booted with isolcpus=, so its kernel refuses every sched_ext scheduler";
        let cure = "remove it from the kernel's command line and reboot, and isolate CPUs with a cpuset instead";
        found.push(finding("isolcpus", cause, cure));
    }
    if host.cpu_count > MAX_RINGS {
        let cause = format!(
            "this host can have {} CPUs, and Aegis handles {MAX_RINGS}",
            host.cpu_count
        );
        found.push(finding(
            "cpus",
            cause,
            format!("boot with nr_cpus={MAX_RINGS}"),
        ));
    }
    if !host.is_privileged {
        let cause = "this process lacks CAP_SYS_ADMIN on the host";
        found.push(finding(
            "privileges",
            cause,
            "run it as root, outside any user namespace",
        ));
    }
    if let Some(name) = host
        .scheduler
        .as_ref()
        .filter(|&name| name != aegis_sched::NAME)
    {
        let cause = format!("another sched_ext scheduler, `{name}`, is attached");
        found.push(finding(
            "scheduler",
            cause,
            "stop it first, since a host can have only one",
        ));
    }
    if !host.has_writable_bpf_fs {
        let cause = format!("{BPF_FS} is not a writable BPF file system");
        found.push(finding(
            "bpffs",
            cause,
            format!("mount one with `mount -t bpf bpf {BPF_FS}`"),
        ));
    }
    // Only root can see into tracefs.
    let major = kernel
        .split('.')
        .next()
        .and_then(|major| major.parse().ok());
    if major >= Some(7) && host.is_privileged && !host.has_tracefs {
        let cause = format!("from Linux 7.0 Aegis needs tracefs, and {TRACE_FS} has none");
        found.push(finding(
            "tracefs",
            cause,
            format!("mount it with `mount -t tracefs none {TRACE_FS}`"),
        ));
    }
    found
}

/// Those that stand in a mode's way.
fn obstacles_to(mode: Mode, host: &Host) -> Vec<Finding> {
    match mode {
        Mode::Enforce => obstacles(host),
        Mode::Observe | Mode::Auto => obstacles(&Host {
            has_sched_ext: true,
            has_tracefs: true,
            isolated_cpus: Vec::new(),
            scheduler: None,
            ..host.clone()
        }),
    }
}

/// The first obstacle that can be told without loading the scheduler.
pub(crate) fn preflight(mode: Mode) -> Result<(), Finding> {
    obstacles_to(mode, &Host::examine())
        .into_iter()
        .next()
        .map_or(Ok(()), Err)
}

/// Loads what the config's mode needs, and settles `auto`. Also says why that only observes.
pub(crate) fn load_for_mode(config: &mut Config) -> Result<(Programs, Option<Finding>), Finding> {
    if config.mode != Mode::Auto {
        return Ok((load(config)?, None));
    }
    config.mode = Mode::Enforce;
    match preflight(Mode::Enforce).and_then(|()| load(config)) {
        Ok(programs) => Ok((programs, None)),
        Err(obstacle) => {
            config.mode = Mode::Observe;
            Ok((load(config)?, Some(obstacle)))
        }
    }
}

fn refusal(of: &str, error: &anyhow::Error) -> Finding {
    let cause = format!(
        "this kernel ({}) refused the {of} ({error:#})",
        Host::examine().kernel
    );
    finding(
        "load",
        cause,
        "report this with the output of `aegis --verbose doctor`",
    )
}

fn refusal_of_scheduler(error: anyhow::Error) -> Finding {
    if !aegis_sched::has_malformed_btf() {
        return refusal("scheduler", &error);
    }
    let cause = format!(
        "this kernel ({}) has malformed BTF for sched_ext's functions, so no scheduler loads on it",
        Host::examine().kernel
    );
    finding(
        "btf",
        cause,
        "boot another release of the kernel, or one built with a newer pahole",
    )
}

/// Loads the programs, or says in one sentence why the kernel will not have one.
fn load(config: &Config) -> Result<Programs, Finding> {
    let guard = programs::load_guard(config).map_err(|error| refusal("guard", &error))?;
    let scheduler =
        (config.mode == Mode::Enforce).then(|| programs::load_scheduler(&guard, config));
    let scheduler = scheduler.transpose().map_err(refusal_of_scheduler)?;
    Ok(Programs { scheduler, guard })
}

/// What is wrong with running Aegis here, though it can run.
fn warnings() -> Vec<Finding> {
    let off = |reason: String| {
        finding(
            "off",
            format!("Aegis is switched off ({reason})"),
            "run `aegis on`",
        )
    };
    crate::switch::why_off().map(off).into_iter().collect()
}

/// Examines the host and the config, and has the kernel verify the scheduler. Attaches nothing.
pub fn examine(config: Option<&Path>) -> Report {
    let host = Host::examine();
    let loaded = Config::load(config);
    let mut config = loaded.as_ref().cloned().unwrap_or_default();
    let (mut obstacles, mut warnings) = (obstacles_to(config.mode, &host), warnings());
    if let Err(error) = loaded {
        obstacles.push(finding(
            "config",
            "the config cannot be used",
            error.to_string(),
        ));
    }
    let has_kernel =
        !host.is_too_old && host.has_btf && (host.has_sched_ext || config.mode != Mode::Enforce);
    if has_kernel && host.is_privileged && host.cpu_count <= MAX_RINGS {
        match load_for_mode(&mut config) {
            Ok((_, why_it_observes)) => warnings.extend(why_it_observes),
            Err(obstacle) => obstacles.push(obstacle),
        }
    }
    if config.mode == Mode::Observe {
        warnings.push(finding(
            "observe",
            "Aegis would only observe, and protect nothing",
            "set `mode = \"enforce\"` to protect",
        ));
    }
    Report {
        ready: obstacles.is_empty(),
        kernel: host.kernel,
        obstacles,
        warnings,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn obstacles_after(change: impl FnOnce(&mut Host)) -> Vec<String> {
        let mut host = Host {
            kernel: "6.12.48".into(),
            distribution: ("debian".into(), "13".into()),
            has_sched_ext: true,
            has_btf: true,
            is_privileged: true,
            has_writable_bpf_fs: true,
            cpu_count: 512,
            ..Host::default()
        };
        change(&mut host);
        obstacles(&host).iter().map(Finding::to_string).collect()
    }

    #[test]
    fn a_fit_host_has_no_obstacle_even_with_aegis_attached() {
        assert!(obstacles_after(|host| host.scheduler = Some("aegis".into())).is_empty());
    }

    #[test]
    fn a_kernel_without_sched_ext_gets_its_distributions_cure() {
        assert_eq!(
            obstacles_after(|host| host.has_sched_ext = false),
            ["this kernel (6.12.48) has no sched_ext; install the kernel from trixie-backports"]
        );
        let elsewhere = obstacles_after(|host| {
            host.has_sched_ext = false;
            host.distribution = Default::default();
        });
        assert!(elsewhere[0].ends_with("CONFIG_SCHED_CLASS_EXT=y"));
    }

    #[test]
    fn observing_needs_btf_and_root_but_no_sched_ext() {
        let host = Host {
            scheduler: Some("lavd".into()),
            isolated_cpus: vec![1],
            ..Host::default()
        };
        let checks: Vec<_> = obstacles_to(Mode::Observe, &host)
            .iter()
            .map(|one| one.check)
            .collect();
        assert_eq!(checks, ["btf", "privileges", "bpffs"]);
    }

    #[test]
    fn a_kernel_that_is_too_old_is_the_one_obstacle_in_every_mode() {
        let host = Host {
            kernel: "5.10.223".into(),
            is_too_old: true,
            is_privileged: true,
            has_writable_bpf_fs: true,
            ..Host::default()
        };
        for &mode in Mode::ALL {
            assert_eq!(
                Vec::from_iter(obstacles_to(mode, &host).iter().map(Finding::to_string)),
                ["this kernel (5.10.223) is too old; Aegis needs Linux 5.15 or later"]
            );
        }
    }

    #[test]
    fn tracefs_is_needed_from_linux_7() {
        assert!(obstacles_after(|host| host.kernel = "6.19.1".into()).is_empty());
        assert!(
            obstacles_after(|host| host.kernel = "7.0.1".into())[0].contains("mount -t tracefs")
        );
    }

    #[test]
    fn every_obstacle_is_listed() {
        let found = obstacles_after(|host| {
            host.has_btf = false;
            host.isolated_cpus = vec![1];
            host.cpu_count = 513;
            host.is_privileged = false;
            host.scheduler = Some("lavd".into());
            host.has_writable_bpf_fs = false;
        });
        let cures = [
            "BTF=y",
            "cpuset",
            "nr_cpus=512",
            "as root",
            "`lavd`",
            "mount -t bpf",
        ];
        assert_eq!(found.len(), cures.len());
        for (obstacle, cure) in found.iter().zip(cures) {
            assert!(obstacle.contains(cure), "{obstacle}");
        }
    }
}
