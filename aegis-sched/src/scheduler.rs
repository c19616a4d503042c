//! Loads the scheduler, attaches it, and learns why the kernel has detached it.

use std::ffi::CStr;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::Duration;

use aegis_feed::bpf::{self, MapInfo};
use aegis_feed::text::printable;
use aegis_guard::Guard;
use aegis_guard::libbpf_log::{self, explained};
use aegis_guard::links::{self, OpsLink};
use aegis_guard::shared::{load, mapped, store};
use anyhow::{Context, Result};
use libbpf_rs::btf::Btf;
use libbpf_rs::skel::{OpenSkel, SkelBuilder};
use libbpf_rs::{MapCore, MapFlags, MapHandle};

use crate::links::Links;
use crate::requeue::RequeueThread;
use crate::settings::{Policy, Settings, nanos};
use crate::skeleton::{SchedulerSkel, SchedulerSkelBuilder, types};
use crate::{kernel_btf, topology};

/// What the kernel calls the scheduler, and its map.
pub const NAME: &str = "aegis";

/// The scheduler, loaded into the kernel. Dropping it brings back the default scheduler.
pub struct Scheduler {
    // Declared first, so that it detaches before its maps go.
    links: Links,
    _requeue: RequeueThread,
    pub(crate) skel: SchedulerSkel<'static>,
    pub(crate) domains: Vec<Vec<u32>>,
    pub(crate) waits: Vec<Duration>,
    primary_bound: Duration,
    policy: Policy,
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
    /// Whether an operator has pressed SysRq-S.
    pub is_sysrq: bool,
    /// In one line.
    pub reason: String,
    /// The kernel's account of every CPU.
    pub dump: String,
}

/// Detaches the scheduler with no help from the process that has attached it, which may be stuck.
pub fn detach_from_outside() -> Result<()> {
    let is_ours = |link: &OpsLink| {
        let map = bpf::open_map(link.map_id).and_then(|map| MapInfo::of(map.as_fd()));
        map.is_ok_and(|map| map.name() == NAME.as_bytes())
    };
    let mut ours = links::ids_after(0)
        .filter_map(OpsLink::open)
        .filter(is_ours);
    ours.try_for_each(|link| link.detach())
        .context("cannot detach the scheduler")
}

impl Scheduler {
    /// Has the kernel verify the scheduler. Nothing is attached.
    pub fn load(guard: &Guard, settings: &Settings) -> Result<Self> {
        libbpf_log::capture();
        let domains = topology::domains()?;
        let storage = Box::leak(Box::new(MaybeUninit::uninit()));
        let mut open = SchedulerSkelBuilder::default().open(storage)?;
        guard.share_maps(open.open_object_mut())?;
        let constants = mapped(open.maps.rodata_data.as_deref_mut());
        let primary_bound = settings.write(&mut constants.settings, &domains);
        let btf = Btf::from_vmlinux()?;
        let ops = open.struct_ops.aegis_mut();
        ops.flags = kernel_btf::flags(&btf)?;
        if !kernel_btf::has_cgroup_callbacks(&btf) {
            (ops.cgroup_init, ops.cgroup_exit) = (std::ptr::null_mut(), std::ptr::null_mut());
        }
        if kernel_btf::can_requeue_anywhere(&btf) {
            ops.cpu_release = std::ptr::null_mut();
        }
        let skel = open.load().map_err(explained)?;
        let state = mapped(skel.maps.bss_data.as_deref());
        Ok(Self {
            links: Links::of(&skel, &state.probes_are_preemptible),
            _requeue: RequeueThread::start(MapHandle::try_from(&skel.maps.stuck_tasks)?)?,
            skel,
            domains,
            waits: Vec::new(),
            primary_bound,
            policy: settings.policy,
        })
    }

    /// Begins to take over from the default scheduler. Attach the guard first, so that its hook runs first.
    ///
    /// It is done as a real-time thread, if that is allowed. On some kernels an ordinary one can starve
    /// halfway, and hang a saturated host (CVE-2026-43392).
    pub fn begin_attach(&mut self, needs_real_time: bool) -> Result<()> {
        self.detach();
        store(&mut self.state_mut().exit_report.kind, 0);
        self.links.begin_attach(needs_real_time)
    }

    /// Begins to bring back the default scheduler.
    pub fn begin_detach(&mut self) {
        self.links.begin_detach();
    }

    /// Whether either has been begun, and not finished.
    pub fn is_changing(&self) -> bool {
        self.links.is_changing()
    }

    /// Whether there is a change to finish, with no wait.
    pub fn has_change_ended(&self) -> bool {
        self.links.has_change_ended()
    }

    /// Waits for what has been begun.
    pub fn finish(&mut self) -> Result<()> {
        self.links.finish()
    }

    /// Has its hook run after the guard's, when that has been attached again. After a failure the old hook stays.
    pub fn attach_behind(&mut self) -> Result<()> {
        self.links.attach_behind()
    }

    /// The scheduler's variables. Read them with [`load`].
    pub(crate) fn state(&self) -> &types::bss {
        mapped(self.skel.maps.bss_data.as_deref())
    }

    /// The scheduler's variables. Write them with [`store`].
    pub(crate) fn state_mut(&mut self) -> &mut types::bss {
        mapped(self.skel.maps.bss_data.as_deref_mut())
    }

    /// Brings back the default scheduler.
    pub fn detach(&mut self) {
        self.links.detach();
    }

    /// The one that it was loaded with.
    pub fn policy(&self) -> Policy {
        self.policy
    }

    /// Whether it was attached and has not been detached, but perhaps by the kernel.
    pub fn has_links(&self) -> bool {
        !self.links.is_empty()
    }

    /// Whether the kernel is running it.
    pub fn is_attached(&self) -> bool {
        self.has_links() && load(&self.state().exit_report.kind) == 0
    }

    /// Why the kernel has detached the scheduler, if it has.
    pub fn exit(&self) -> Option<Exit> {
        let report = &self.state().exit_report;
        (self.has_links() && load(&report.kind) != 0).then(|| Exit {
            is_sysrq: load(&report.is_sysrq) != 0,
            reason: [lines_of(&report.reason), lines_of(&report.message)]
                .concat()
                .join(": "),
            dump: lines_of(&report.dump).join("\n"),
        })
    }

    /// Has a process's threads, but for the first, wait in one non-primary queue, or no longer.
    pub fn place(&mut self, pidfd: BorrowedFd<'_>, queue: Option<usize>) -> Result<()> {
        let (key, value) = (pidfd.as_raw_fd(), queue.unwrap_or(0) as u32);
        let map = &self.skel.maps.placements;
        Ok(map.update(&key.to_ne_bytes(), &value.to_ne_bytes(), MapFlags::ANY)?)
    }

    /// Sets each non-primary queue's waiting time. With tasks placed, none is served early.
    pub fn set_waits(&mut self, waits: Vec<Duration>, has_placed_tasks: bool) {
        let all = [self.primary_bound]
            .into_iter()
            .chain(waits.iter().copied());
        let shared = &mut self.state_mut().waits;
        for (wait_ns, wait) in shared.wait_ns.iter_mut().zip(all) {
            store(wait_ns, nanos(wait));
        }
        store(&mut shared.has_placed_tasks, has_placed_tasks.into());
        self.waits = waits;
    }
}
