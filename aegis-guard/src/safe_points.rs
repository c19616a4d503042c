//! Hooks for the events that come with no system call. Each is at a *safe point*: a kernel function
//! that a task reaches after such an event, with interrupts on and no spin lock.
//!
//! They cost every fault, signal or request a look, so only those that a collector needs are attached.
//! That is done on a thread, since the kernel can take seconds over it on a saturated host.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::thread::JoinHandle;

use anyhow::{Result, anyhow, ensure};
use libbpf_rs::btf::Btf;
use libbpf_rs::btf::types::Func;
use libbpf_rs::skel::{OpenSkel, Skel, SkelBuilder};
use libbpf_rs::{Link, MapCore};

use crate::Guard;
use crate::libbpf_log::explained;
use crate::shared::mapped;
use crate::skeleton::{GuardSkelBuilder, types};

/// The program that names a producer, but has none wait, for a kernel that lacks a safe point.
const FALLBACK: &str = "aegis_switch_out";

/// What a task has just done.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SafePoint {
    /// It has taken a page fault.
    PageFault,
    /// It has been given a signal, or killed by one.
    Signal,
    /// It has issued one of io_uring's requests.
    IoUring,
}

impl SafePoint {
    /// Those that this machine's collectors can need. Only x86 has a tracepoint for page faults.
    pub const ALL: &[Self] = match cfg!(target_arch = "x86_64") {
        true => &[Self::PageFault, Self::Signal, Self::IoUring],
        false => &[Self::Signal, Self::IoUring],
    };

    /// The events that it guards.
    pub fn events(self) -> &'static str {
        match self {
            Self::PageFault => "page faults",
            Self::Signal => "signals",
            Self::IoUring => "io_uring's requests",
        }
    }

    /// The kernel's functions, each with its program. A kernel needs the first, and may lack the others.
    fn hooks(self) -> &'static [(&'static str, &'static str)] {
        match self {
            Self::PageFault => &[
                ("lock_mm_and_find_vma", "aegis_fault"),
                ("lock_vma_under_rcu", "aegis_fault_vma"),
            ],
            Self::Signal => &[
                ("arch_do_signal_or_restart", "aegis_signal_end"),
                ("do_exit", "aegis_dying"),
            ],
            Self::IoUring => &[("io_issue_sqe", "aegis_uring_end")],
        }
    }

    /// Its programs for this kernel. Fails if that does not have it, as far as can be told without attaching.
    pub fn programs_for(self, btf: &Btf<'_>) -> Result<Vec<&'static str>> {
        let is_traceable = std::fs::read("/proc/sys/kernel/ftrace_enabled");
        ensure!(
            is_traceable.is_ok_and(|text| text.starts_with(b"1")),
            "its function tracer is absent or off"
        );
        let has = |function: &str| btf.type_by_name::<Func>(function).is_some();
        let (first, _) = self.hooks()[0];
        ensure!(has(first), "it has no function {first}");
        let present = self.hooks().iter().filter(|(function, _)| has(function));
        Ok(present.map(|&(_, program)| program).collect())
    }

    pub(crate) fn programs() -> impl Iterator<Item = &'static str> {
        let all = [Self::PageFault, Self::Signal, Self::IoUring];
        let hooks = all.into_iter().flat_map(Self::hooks);
        hooks.map(|&(_, program)| program).chain([FALLBACK])
    }
}

/// What it takes to load more of a guard's programs.
struct Loader {
    maps: Vec<(OsString, OwnedFd)>,
    constants: types::rodata,
}

/// The links by their programs' names, and why some points have none.
#[derive(Default)]
struct Attached {
    links: Vec<(&'static str, Link)>,
    failures: Vec<(SafePoint, anyhow::Error)>,
}

impl Loader {
    fn attach_program(&self, name: &str) -> Result<Link> {
        let mut storage = MaybeUninit::uninit();
        let mut open = GuardSkelBuilder::default().open(&mut storage)?;
        *mapped(open.maps.rodata_data.as_deref_mut()) = self.constants;
        for mut map in open.open_object_mut().maps_mut() {
            if let Some((_, fd)) = self.maps.iter().find(|(name, _)| name == map.name()) {
                map.reuse_fd(fd.as_fd())?;
            }
        }
        for mut program in open.open_object_mut().progs_mut() {
            program.set_autoload(program.name() == name);
        }
        let skel = open.load().map_err(explained)?;
        let program = skel.object().progs_mut().find(|it| it.name() == name);
        let program = program.ok_or_else(|| anyhow!("the guard has no program {name}"))?;
        program.attach().map_err(explained)
    }

    fn attach(&self, points: &[SafePoint], has_fallback: bool) -> Attached {
        let mut attached = Attached::default();
        let btf = Btf::from_vmlinux();
        for &point in points {
            let mut attach = || -> Result<()> {
                let btf = btf.as_ref().map_err(|error| anyhow!("{error}"))?;
                for name in point.programs_for(btf)? {
                    attached.links.push((name, self.attach_program(name)?));
                }
                Ok(())
            };
            if let Err(error) = attach() {
                attached.failures.push((point, error));
            }
        }
        if !attached.failures.is_empty() && !has_fallback {
            let link = self.attach_program(FALLBACK).ok();
            attached.links.extend(link.map(|link| (FALLBACK, link)));
        }
        attached
    }
}

/// A guard's safe points, since it was last attached.
#[derive(Default)]
pub(crate) struct SafePoints {
    tried: BTreeSet<SafePoint>,
    has_fallback: bool,
    attaching: Option<JoinHandle<Attached>>,
    /// Those that are not pinned.
    pub(crate) links: Vec<(&'static str, Link)>,
}

impl Drop for SafePoints {
    fn drop(&mut self) {
        crate::pins::close_later(std::mem::take(&mut self.links));
    }
}

impl Guard {
    fn loader(&self) -> Result<Loader> {
        let maps = self.skel.object().maps();
        let shared = maps.filter(|map| !map.name().to_string_lossy().contains(".rodata"));
        Ok(Loader {
            maps: shared
                .map(|map| Ok((map.name().into(), map.as_fd().try_clone_to_owned()?)))
                .collect::<Result<_>>()?,
            constants: *mapped(self.skel.maps.rodata_data),
        })
    }

    /// Goes on attaching these, which then stay for as long as the guard is attached. Returns each failure once.
    pub fn keep_safe_points(
        &mut self,
        wanted: &BTreeSet<SafePoint>,
    ) -> Result<Vec<(SafePoint, anyhow::Error)>> {
        let state = &mut self.safe_points;
        let ended = state.attaching.take_if(|thread| thread.is_finished());
        let attached = ended.and_then(|it| it.join().ok()).unwrap_or_default();
        state.has_fallback |= attached.links.iter().any(|(name, _)| *name == FALLBACK);
        state.links.extend(attached.links);

        let new = Vec::from_iter(wanted.difference(&state.tried).copied());
        if state.attaching.is_none() && !new.is_empty() && self.is_attached() {
            self.safe_points.tried.extend(&new);
            let (loader, has_fallback) = (self.loader()?, self.safe_points.has_fallback);
            let thread = std::thread::Builder::new().name("aegis-attach".into());
            self.safe_points.attaching =
                Some(thread.spawn(move || loader.attach(&new, has_fallback))?);
        }
        self.pin_safe_points()?;
        Ok(attached.failures)
    }

    /// Whether some are still being attached.
    pub fn awaits_safe_points(&self) -> bool {
        self.safe_points.attaching.is_some()
    }
}
