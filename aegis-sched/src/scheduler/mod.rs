//! Loads the BPF scheduler, attaches it, and reads its state.

mod figures;

use std::collections::BTreeSet;
use std::ffi::CStr;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use aegis_feed::text::printable;
use anyhow::{Context, Result, anyhow};
use libbpf_rs::btf::Btf;
use libbpf_rs::skel::{OpenSkel, SkelBuilder};
use libbpf_rs::{Link, MapCore, MapFlags, ProgramInput};
use nix::libc;

use crate::config::{Config, Mode, OnStall, Policy};
use crate::skeleton::{AegisSkel, AegisSkelBuilder, OpenAegisSkel, load, store, types};
use crate::{kernel_btf, kernel_log, topology};

/// `enum role` in `bpf/roles.h`.
#[derive(Clone, Copy)]
pub enum Role {
    None,
    Consumer,
    Daemon,
    Reloading,
    /// In this queue.
    Placed(usize),
}

impl Role {
    fn number(self) -> u32 {
        match self {
            Self::None => 0,
            Self::Consumer => 1,
            Self::Daemon => 2,
            Self::Reloading => 3,
            Self::Placed(queue) => 4 + queue as u32,
        }
    }
}

/// The scheduler, loaded into the kernel. Dropping it brings back the default scheduler.
pub struct Scheduler {
    // Declared first, so that it detaches before its maps go. Links are never pinned.
    links: Vec<Link>,
    pub skel: AegisSkel<'static>,
    domains: Vec<Vec<u32>>,
    waits: Vec<Duration>,
    primary_bound: Duration,
    critical_cgroups: BTreeSet<u64>,
    /// Only the programs that look at the rings are loaded.
    pub is_observer: bool,
}

fn nanos(time: Duration) -> u64 {
    time.as_nanos() as u64
}

fn write_settings(settings: &mut types::settings, config: &Config, domains: &[Vec<u32>]) {
    settings.queue_count = config.waits.len() as u32;
    settings.slice_ns = nanos(config.slice);
    settings.turn_ns = nanos(config.turn);
    settings.max_wait_ns = nanos(config.max_wait);
    settings.stall_timeout_ns = nanos(config.stall_timeout);
    settings.hold_on_stall = (config.on_stall == OnStall::Hold).into();
    settings.learns = (config.policy != Policy::Rules).into();
    settings.is_paper = (config.policy == Policy::Paper).into();
    settings.has_delta = config.delta.into();
    settings.domain_count = domains.len() as u32;
    for (domain, cpus) in domains.iter().enumerate() {
        settings.cpu_count += cpus.len() as u32;
        settings.cpus_in_domain[domain] = cpus.len() as u16;
        for (&cpu, &next) in cpus.iter().zip(cpus.iter().cycle().skip(1)) {
            settings.domain_of_cpu[cpu as usize] = domain as u16;
            settings.next_cpu_in_domain[cpu as usize] = next as u16;
        }
    }
}

/// Runs `work` as a real-time thread, if that is allowed. An ordinary thread that attaches a
/// scheduler can starve halfway, and hang a saturated host (CVE-2026-43392).
fn as_real_time<T>(work: impl FnOnce() -> T) -> T {
    let set = |policy: libc::c_int, sched_priority: libc::c_int| {
        // SAFETY: the parameter is a valid struct, which the kernel only reads.
        unsafe { libc::sched_setscheduler(0, policy, &libc::sched_param { sched_priority }) == 0 }
    };
    let raised = set(libc::SCHED_FIFO, 1);
    if !raised {
        tracing::warn!(
            "real-time scheduling is not allowed here, so attaching to a saturated host may be slow"
        );
    }
    let result = work();
    if raised {
        set(libc::SCHED_OTHER, 0);
    }
    result
}

/// The kernel's text has other users' process names in it.
fn lines_of(chars: &[i8]) -> Vec<String> {
    let bytes: Vec<u8> = chars.iter().map(|char| load(char) as u8).collect();
    let text = CStr::from_bytes_until_nul(&bytes).unwrap_or_default();
    text.to_string_lossy()
        .trim()
        .lines()
        .map(printable)
        .collect()
}

/// Why the kernel has detached the scheduler.
pub struct Exit {
    pub is_sysrq: bool,
    pub reason: String,
    pub dump: String,
}

/// Puts libbpf's own account of a failure, if it gave one, in place of the bare error number.
fn explained(error: libbpf_rs::Error) -> anyhow::Error {
    kernel_log::take_first_warning().map_or_else(|| error.into(), |warning| anyhow!(warning))
}

fn choose_programs(open: &mut OpenAegisSkel<'_>, is_observer: bool) -> Result<()> {
    for mut program in open.open_object_mut().progs_mut() {
        let name = program.name().to_string_lossy();
        let is_wanted = name == "aegis_locate" || name.starts_with("aegis_observe") == is_observer;
        program.set_autoload(is_wanted);
    }
    if is_observer {
        return Ok(open.maps.aegis.set_autocreate(false)?);
    }
    let btf = Btf::from_vmlinux()?;
    let ops = open.struct_ops.aegis_mut();
    ops.flags = kernel_btf::enqueue_last_flag(&btf)?;
    if !kernel_btf::has_cgroup_callbacks(&btf) {
        (ops.cgroup_init, ops.cgroup_exit) = (std::ptr::null_mut(), std::ptr::null_mut());
    }
    Ok(())
}

impl Scheduler {
    /// Has the kernel verify the scheduler. Nothing is attached.
    pub fn load(config: &Config) -> Result<Self> {
        kernel_log::capture();
        let domains = topology::domains()?;
        let storage = Box::leak(Box::new(MaybeUninit::uninit()));
        let mut open = AegisSkelBuilder::default().open(storage)?;
        let rodata = open.maps.rodata_data.as_deref_mut();
        let settings = &mut rodata.context("the scheduler has no settings")?.settings;
        write_settings(settings, config, &domains);
        let is_observer = config.mode == Mode::Observe;
        choose_programs(&mut open, is_observer)?;
        Ok(Self {
            links: Vec::new(),
            skel: open.load().map_err(explained)?,
            domains,
            waits: Vec::new(),
            // The paper's primary queue runs only when no other is eligible.
            primary_bound: if config.policy == Policy::Paper {
                Duration::ZERO
            } else {
                config.primary_bound
            },
            critical_cgroups: BTreeSet::new(),
            is_observer,
        })
    }

    fn observe(&mut self) -> Result<()> {
        self.set_guard(false);
        let programs = &self.skel.progs;
        let started = programs
            .aegis_observe_start
            .test_run(ProgramInput::default())?;
        anyhow::ensure!(
            started.return_value == 0,
            "the kernel has no memory for a timer"
        );
        self.links = vec![programs.aegis_observe_call.attach().map_err(explained)?];
        Ok(())
    }

    /// Takes over from the default scheduler, or starts to observe.
    pub fn attach(&mut self) -> Result<()> {
        kernel_log::capture();
        if self.is_observer {
            return self.observe();
        }
        store(&mut self.state_mut().exit_report.kind, 0);
        let mut hook = self
            .skel
            .progs
            .aegis_call_exit
            .attach()
            .map_err(explained)?;
        // The call that attached the program has run it, so it knows by now.
        if load(&self.state().probes_are_preemptible) != 0 {
            hook = self
                .skel
                .progs
                .aegis_call_perf
                .attach()
                .map_err(explained)
                .context(
                    "this kernel can preempt probes, so Aegis attaches its own through tracefs",
                )?;
        }
        let scheduler = as_real_time(|| self.skel.maps.aegis.attach_struct_ops());
        self.links = vec![scheduler.map_err(explained)?, hook];
        Ok(())
    }

    /// The scheduler's variables. Read them with [`load`].
    pub fn state(&self) -> &types::bss {
        let state = self.skel.maps.bss_data.as_deref();
        state.expect("the scheduler has variables")
    }

    /// The scheduler's variables. Write them with [`store`].
    pub fn state_mut(&mut self) -> &mut types::bss {
        let state = self.skel.maps.bss_data.as_deref_mut();
        state.expect("the scheduler has variables")
    }

    /// Brings back the default scheduler. The feeds stay, for the next [`Self::attach`].
    pub fn detach(&mut self) {
        self.links.clear();
    }

    pub fn is_attached(&self) -> bool {
        !self.is_observer && !self.links.is_empty() && load(&self.state().exit_report.kind) == 0
    }

    /// Why the kernel has detached the scheduler, if it has.
    pub fn exit(&self) -> Option<Exit> {
        let report = &self.state().exit_report;
        (!self.links.is_empty() && load(&report.kind) != 0).then(|| Exit {
            is_sysrq: load(&report.is_sysrq) != 0,
            reason: [lines_of(&report.reason), lines_of(&report.message)]
                .concat()
                .join(": "),
            dump: lines_of(&report.dump).join("\n"),
        })
    }

    /// Where a BPF array has its first value in the kernel, and how far it is to the next.
    pub fn locate(&mut self, array: BorrowedFd<'_>) -> Option<(u64, u64)> {
        store(
            &mut self.state_mut().location.descriptor,
            array.as_raw_fd() as u64,
        );
        let found = self
            .skel
            .progs
            .aegis_locate
            .test_run(ProgramInput::default())
            .ok()?;
        let location = load(&self.state().location);
        (found.return_value != 0).then_some((location.address, location.stride))
    }

    /// Gives a role to every thread of a process.
    pub fn set_role(&mut self, pidfd: BorrowedFd<'_>, role: Role) -> Result<()> {
        let (key, value) = (pidfd.as_raw_fd().to_ne_bytes(), role.number().to_ne_bytes());
        self.skel.maps.roles.update(&key, &value, MapFlags::ANY)?;
        let epoch = &mut self.state_mut().host.roles_epoch;
        store(epoch, load(epoch).wrapping_add(1));
        Ok(())
    }

    /// Sets each non-primary queue's waiting time. With tasks placed, none is served early.
    pub fn set_waits(&mut self, waits: Vec<Duration>, has_placed_tasks: bool) {
        let all = [self.primary_bound]
            .into_iter()
            .chain(waits.iter().copied());
        let host = &mut self.state_mut().host;
        for (wait_ns, wait) in host.wait_ns.iter_mut().zip(all) {
            store(wait_ns, nanos(wait));
        }
        store(&mut host.has_placed_tasks, has_placed_tasks.into());
        self.waits = waits;
    }

    pub fn set_guard(&mut self, is_on: bool) {
        let is_unguarded = !is_on || self.is_observer;
        store(&mut self.state_mut().host.is_unguarded, is_unguarded.into());
    }

    /// Says which cgroups keep a budget at the red mark.
    pub fn set_critical_cgroups(&mut self, ids: BTreeSet<u64>) -> Result<()> {
        let map = &self.skel.maps.critical_cgroups;
        for gone in self.critical_cgroups.difference(&ids) {
            map.delete(&gone.to_ne_bytes())?;
        }
        for new in ids.difference(&self.critical_cgroups) {
            map.update(&new.to_ne_bytes(), &[1], MapFlags::ANY)?;
        }
        self.critical_cgroups = ids;
        Ok(())
    }
}
