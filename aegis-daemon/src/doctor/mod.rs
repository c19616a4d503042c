//! Whether this host can run Aegis: for each obstacle, the cause and the cure.

mod host;

use std::path::Path;
use std::sync::Arc;

use aegis_feed::format::MAX_RINGS;
use aegis_guard::{Guard, Lease, SafePoint};
use aegis_sched::Scheduler;
use libbpf_rs::btf::Btf;
use serde::Serialize;

use crate::config::{Config, Mode};
use crate::programs;
use host::{BPF_FS, Host, TRACE_FS};
pub(crate) use host::{can_hang_on_attach, other_scheduler};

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
#[derive(Clone, Debug, Default, Serialize)]
pub struct Report {
    /// Whether there is no obstacle.
    pub ready: bool,
    /// Whether the brake would be on.
    pub brake: bool,
    /// Whether the scheduler would be attached.
    pub scheduler: bool,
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

/// What stops Aegis from running, as far as can be told without loading anything. The most basic is first.
fn obstacles(host: &Host) -> Vec<Finding> {
    let kernel = &host.kernel;
    let mut found = Vec::new();
    if host.is_too_old {
        let cause = format!("this kernel ({kernel}) is too old");
        found.push(finding("kernel", cause, "Aegis needs Linux 5.15 or later"));
    } else if !host.has_btf {
        let cause = format!("this kernel ({kernel}) shows no BTF in /sys/kernel/btf");
        let cure = "mount the host's sysfs, or boot a kernel built with CONFIG_DEBUG_INFO_BTF=y";
        found.push(finding("btf", cause, cure));
    }
    if host.cpu_count > MAX_RINGS {
        let cause = format!(
            "this host can have {} CPUs, and Aegis handles {MAX_RINGS}",
            host.cpu_count
        );
        let cure = format!("boot with nr_cpus={MAX_RINGS}");
        found.push(finding("cpus", cause, cure));
    }
    if !host.is_privileged {
        let cause = "this process lacks CAP_SYS_ADMIN on the host";
        let cure = "run it as root, outside any user namespace";
        found.push(finding("privileges", cause, cure));
    }
    if !host.has_writable_bpf_fs {
        let cause = format!("{BPF_FS} is not a writable BPF file system");
        let cure = format!("mount one with `mount -t bpf bpf {BPF_FS}`");
        found.push(finding("bpffs", cause, cure));
    }
    found
}

/// What stops only the scheduler from being attached, for as long as the daemon runs.
fn scheduler_obstacle(host: &Host) -> Option<Finding> {
    let kernel = &host.kernel;
    let major = kernel.split('.').next().and_then(|it| it.parse().ok());
    if !host.has_sched_ext {
        let cause = format!("this kernel ({kernel}) has no sched_ext");
        let cure = format!("for the scheduler, {}", kernel_cure(host));
        Some(finding("sched_ext", cause, cure))
    } else if !host.isolated_cpus.is_empty() {
        let cause =
            "this host was booted with isolcpus=, so its kernel refuses every sched_ext scheduler";
        let cure = "remove it from the kernel's command line and reboot, and isolate CPUs with a cpuset instead";
        Some(finding("isolcpus", cause, cure))
    } else if major >= Some(7) && !host.has_tracefs {
        let cause = format!("from Linux 7.0 the scheduler needs tracefs, and {TRACE_FS} has none");
        let cure = format!("mount it with `mount -t tracefs none {TRACE_FS}`");
        Some(finding("tracefs", cause, cure))
    } else {
        None
    }
}

/// Fails while another scheduler is attached.
pub(crate) fn check_for_rival() -> Result<(), Finding> {
    match other_scheduler() {
        Some(name) => Err(finding(
            "scheduler",
            format!("another sched_ext scheduler, `{name}`, is attached"),
            "for Aegis's own, stop it first, since a host can have only one",
        )),
        None => Ok(()),
    }
}

/// The first obstacle that can be told without loading anything.
pub(crate) fn preflight() -> Result<(), Finding> {
    let first = obstacles(&Host::examine()).into_iter().next();
    first.map_or(Ok(()), Err)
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

/// Loads the guard, or says in one sentence why the kernel will not have it.
pub(crate) fn load_guard(config: &Config, lease: Arc<Lease>) -> Result<Guard, Finding> {
    Guard::load(&programs::guard_settings(config), lease).map_err(|error| refusal("guard", &error))
}

fn try_scheduler(guard: &Guard, settings: &aegis_sched::Settings) -> Result<Scheduler, Finding> {
    scheduler_obstacle(&Host::examine()).map_or(Ok(()), Err)?;
    Scheduler::load(guard, settings).map_err(refusal_of_scheduler)
}

/// Loads the scheduler, or says in one sentence why the config or the host will not have it.
pub(crate) fn load_scheduler(guard: &Guard, config: &Config) -> Result<Scheduler, String> {
    let settings = programs::scheduler_settings(config)?;
    try_scheduler(guard, &settings).map_err(|obstacle| obstacle.to_string())
}

/// For a kernel that lacks a safe point.
pub(crate) fn unguarded(point: SafePoint, error: &anyhow::Error) -> Finding {
    let events = point.events();
    finding(
        "safe_point",
        format!(
            "this kernel gives the brake no safe point after {events} ({error:#}), so a flood of them is named but not slowed"
        ),
        "have the collector leave them out, or boot a kernel with CONFIG_DYNAMIC_FTRACE and kernel.ftrace_enabled=1",
    )
}

fn missing_safe_points() -> Vec<Finding> {
    let Ok(btf) = Btf::from_vmlinux() else {
        return Vec::new();
    };
    let check = |&point: &SafePoint| Some(unguarded(point, &point.programs_for(&btf).err()?));
    SafePoint::ALL.iter().filter_map(check).collect()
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

/// Has the kernel verify the guard, and the scheduler if the config wants it.
fn try_programs(config: &Config, report: &mut Report) -> Result<(), Finding> {
    let lease = Lease::new().map_err(|error| refusal("guard", &error))?;
    let guard = load_guard(config, lease.into())?;
    let mut has_loaded = false;
    if let Ok(settings) = programs::scheduler_settings(config) {
        let scheduler = try_scheduler(&guard, &settings);
        has_loaded = scheduler.is_ok();
        match scheduler.and_then(|_| check_for_rival()) {
            Ok(()) => report.scheduler = true,
            Err(obstacle) => report.warnings.push(obstacle),
        }
    }
    report.warnings.extend(missing_safe_points());
    report.brake = config.mode != Mode::Observe && (config.policy.holds() || !has_loaded);
    Ok(())
}

/// Examines the host and the config, and has the kernel verify the programs. Attaches nothing.
pub fn examine(config: Option<&Path>) -> Report {
    let host = Host::examine();
    let mut report = Report {
        obstacles: obstacles(&host),
        warnings: warnings(),
        kernel: host.kernel,
        ..Report::default()
    };
    let loaded = Config::load(config);
    let config = loaded.as_ref().cloned().unwrap_or_default();
    if report.obstacles.is_empty() {
        let refusal = try_programs(&config, &mut report).err();
        report.obstacles.extend(refusal);
    }
    if let Err(error) = loaded {
        let cause = "the config cannot be used";
        let obstacle = finding("config", cause, error.to_string());
        report.obstacles.push(obstacle);
    }
    if config.mode == Mode::Observe {
        report.warnings.push(finding(
            "observe",
            "Aegis would only observe, and protect nothing",
            "set `mode = \"enforce\"` to protect",
        ));
    }
    report.ready = report.obstacles.is_empty();
    report.brake &= report.ready;
    report.scheduler &= report.ready;
    report
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The obstacles to Aegis, and the one to its scheduler.
    fn findings_after(change: impl FnOnce(&mut Host)) -> (Vec<String>, Option<String>) {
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
        (
            obstacles(&host).iter().map(Finding::to_string).collect(),
            scheduler_obstacle(&host).map(|it| it.to_string()),
        )
    }

    #[test]
    fn a_fit_host_has_no_obstacle() {
        assert_eq!(findings_after(|_| {}), (vec![], None));
    }

    #[test]
    fn a_kernel_without_sched_ext_stops_only_the_scheduler_and_gets_its_distributions_cure() {
        let sentence = "this kernel (6.12.48) has no sched_ext; for the scheduler, install the \
                        kernel from trixie-backports";
        assert_eq!(
            findings_after(|host| host.has_sched_ext = false),
            (vec![], Some(sentence.into()))
        );
        let elsewhere = findings_after(|host| {
            host.has_sched_ext = false;
            host.distribution = Default::default();
        });
        assert!(elsewhere.1.unwrap().ends_with("CONFIG_SCHED_CLASS_EXT=y"));
    }

    #[test]
    fn a_kernel_that_is_too_old_is_the_one_obstacle() {
        let (found, _) = findings_after(|host| {
            (host.kernel, host.is_too_old, host.has_btf) = ("5.10.223".into(), true, false);
        });
        assert_eq!(
            found,
            ["this kernel (5.10.223) is too old; Aegis needs Linux 5.15 or later"]
        );
    }

    #[test]
    fn the_scheduler_needs_tracefs_from_linux_7() {
        assert_eq!(findings_after(|host| host.kernel = "6.19.1".into()).1, None);
        let (found, scheduler) = findings_after(|host| host.kernel = "7.0.1".into());
        assert!(found.is_empty() && scheduler.unwrap().contains("mount -t tracefs"));
    }

    #[test]
    fn every_obstacle_is_listed() {
        let (found, scheduler) = findings_after(|host| {
            host.has_btf = false;
            host.isolated_cpus = vec![1];
            host.cpu_count = 513;
            host.is_privileged = false;
            host.has_writable_bpf_fs = false;
        });
        let cures = ["BTF=y", "nr_cpus=512", "as root", "mount -t bpf"];
        assert_eq!(found.len(), cures.len());
        for (obstacle, cure) in found.iter().zip(cures) {
            assert!(obstacle.contains(cure), "{obstacle}");
        }
        assert!(scheduler.unwrap().contains("cpuset"));
    }
}
