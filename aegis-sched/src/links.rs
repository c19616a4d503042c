//! Attaches and detaches the scheduler, on a thread of its own.
//!
//! Either visits every task, and waits for grace periods that a flood draws out. The daemon must answer meanwhile.

use std::fs;
use std::ptr::NonNull;
use std::thread::{self, JoinHandle};

use aegis_guard::cpus::CPU_DIR;
use aegis_guard::libbpf_log::{self, explained};
use aegis_guard::shared::load;
use anyhow::{Context, Result, anyhow, ensure};
use libbpf_rs::libbpf_sys::{bpf_map, bpf_program};
use libbpf_rs::{AsRawLibbpf, Link, MapMut, ProgramMut};
use nix::libc;

use crate::skeleton::SchedulerSkel;

/// What attaching needs of the skeleton.
#[derive(Clone, Copy)]
struct Parts {
    ops: NonNull<bpf_map>,
    switch: NonNull<bpf_program>,
    /// The first is the one that is attached, or is to be.
    call_hooks: [NonNull<bpf_program>; 2],
    perf_hook: NonNull<bpf_program>,
    probes_are_preemptible: NonNull<u32>,
}

// SAFETY: libbpf only reads a loaded object to attach it, and keeps no state for each thread.
unsafe impl Send for Parts {}

fn attach_program(program: NonNull<bpf_program>) -> Result<Link> {
    // SAFETY: the skeleton outlives its `Links`, and nothing else refers to this program meanwhile.
    let program = ProgramMut::new_mut(unsafe { &mut *program.as_ptr() });
    program.attach().map_err(explained)
}

/// Of the calling thread. Returns whether that is allowed.
fn become_real_time() -> bool {
    let priority = libc::sched_param { sched_priority: 1 };
    // SAFETY: the parameter is a valid struct, which the kernel only reads.
    unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &priority) == 0 }
}

/// Returns once no CPU is going or coming. The kernel has a CPU's `online` file locked for as long as that takes.
fn wait_for_hotplug() {
    for cpu in fs::read_dir(CPU_DIR).into_iter().flatten().flatten() {
        let _ = fs::read(cpu.path().join("online"));
    }
}

impl Parts {
    fn is_through_perf(self) -> bool {
        // SAFETY: the skeleton, which keeps its variables mapped, outlives its `Links`.
        load(unsafe { self.probes_are_preemptible.as_ref() }) != 0
    }

    fn attach_hook(self) -> Result<Link> {
        if !self.is_through_perf() {
            let hook = attach_program(self.call_hooks[0])?;
            // The call that attached the program has run it, so it knows by now.
            if !self.is_through_perf() {
                return Ok(hook);
            }
        }
        attach_program(self.perf_hook)
            .context("this kernel can preempt probes, so Aegis attaches its own through tracefs")
    }

    /// The scheduler's link is first, so that it goes first, and the hook's is last.
    fn attach(self, needs_real_time: bool) -> Result<Vec<Link>> {
        ensure!(
            become_real_time() || !needs_real_time,
            "real-time scheduling is not allowed here, and without it this kernel can hang while a \
             scheduler attaches to a busy host; allow it, or update the kernel"
        );
        libbpf_log::capture();
        let (hook, switch) = (self.attach_hook()?, attach_program(self.switch)?);
        // SAFETY: as for a program.
        let mut ops = MapMut::new_mut(unsafe { &mut *self.ops.as_ptr() });
        let scheduler = ops.attach_struct_ops().map_err(explained)?;
        Ok(vec![scheduler, switch, hook])
    }
}

/// The scheduler's links, which are never pinned. Drop this before the skeleton.
pub struct Links {
    parts: Parts,
    links: Vec<Link>,
    /// It gives the links that there are once it has ended.
    change: Option<JoinHandle<Result<Vec<Link>>>>,
    is_hook_ahead: bool,
}

impl Links {
    pub fn of(skel: &SchedulerSkel<'_>, probes_are_preemptible: &u32) -> Self {
        Self {
            parts: Parts {
                ops: skel.maps.aegis.as_libbpf_object(),
                switch: skel.progs.aegis_switch.as_libbpf_object(),
                call_hooks: [
                    skel.progs.aegis_stop_call.as_libbpf_object(),
                    skel.progs.aegis_stop_end.as_libbpf_object(),
                ],
                perf_hook: skel.progs.aegis_stop_perf.as_libbpf_object(),
                probes_are_preemptible: probes_are_preemptible.into(),
            },
            links: Vec::new(),
            change: None,
            is_hook_ahead: false,
        }
    }

    fn begin(&mut self, work: impl FnOnce() -> Result<Vec<Link>> + Send + 'static) -> Result<()> {
        let thread = thread::Builder::new().name("aegis-sched".into());
        self.change = Some(thread.spawn(work)?);
        Ok(())
    }

    /// For a scheduler that is detached.
    pub fn begin_attach(&mut self, needs_real_time: bool) -> Result<()> {
        self.is_hook_ahead = false;
        let parts = self.parts;
        self.begin(move || parts.attach(needs_real_time))
    }

    pub fn begin_detach(&mut self) {
        let links = std::mem::take(&mut self.links);
        // With no thread, they have been dropped on this one.
        let _ = self.begin(move || {
            // A detach would wait for it too, with every task taking equal turns: a flood would starve the consumer.
            wait_for_hotplug();
            drop(links);
            Ok(Vec::new())
        });
    }

    pub fn is_changing(&self) -> bool {
        self.change.is_some()
    }

    pub fn has_change_ended(&self) -> bool {
        self.change.as_ref().is_some_and(JoinHandle::is_finished)
    }

    /// Waits for what has been begun.
    pub fn finish(&mut self) -> Result<()> {
        if let Some(change) = self.change.take() {
            self.links = change.join().map_err(|_| anyhow!("a thread panicked"))??;
        }
        match self.is_hook_ahead {
            true => self.attach_behind(),
            false => Ok(()),
        }
    }

    /// The old hook goes only once the new one is there, since the brake alone may not keep up meanwhile.
    pub fn attach_behind(&mut self) -> Result<()> {
        self.is_hook_ahead = self.is_changing();
        // A hook through perf looks at the rings itself. To move it would take several grace periods.
        if !self.parts.is_through_perf()
            && let Some(hook) = self.links.last_mut()
        {
            *hook = attach_program(self.parts.call_hooks[1])?;
            self.parts.call_hooks.swap(0, 1);
        }
        Ok(())
    }

    pub fn detach(&mut self) {
        drop(self.change.take().map(JoinHandle::join));
        self.links.clear();
    }

    pub fn is_empty(&self) -> bool {
        self.links.is_empty()
    }
}

impl Drop for Links {
    fn drop(&mut self) {
        self.detach();
    }
}
