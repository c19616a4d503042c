//! Attaches the guard's hooks, keeps them behind every collector's, and pins them.

use std::fs;
use std::os::fd::AsFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use libbpf_rs::{ErrorKind, Link, ProgramInput, ProgramMut};
use nix::errno::Errno;

use crate::libbpf_log::{self, explained};
use crate::shared::store;
use crate::{Guard, pins};

/// The names of the links' pins, in the order of [`Hooks::Held`]. The last is replaced.
const LINKS: [&str; 4] = ["new-task", "task-exit", "waking", CALL_EXIT];
const CALL_EXIT: &str = "call-exit";
/// A link whose pin is removed goes only after an RCU grace period, and until then its program cannot be
/// attached again.
const UNPINNING_PATIENCE: Duration = Duration::from_secs(5);
const RETRY_PERIOD: Duration = Duration::from_millis(10);

/// What keeps the hooks attached.
pub enum Hooks {
    Detached,
    Held([Link; 4]),
    /// Only the pins in this folder do, so that anyone can detach them.
    Pinned(PathBuf),
}

fn attach(program: &ProgramMut<'_>) -> Result<Link> {
    let began = Instant::now();
    loop {
        match program.attach() {
            Err(error)
                if error.kind() == ErrorKind::AlreadyExists
                    && began.elapsed() < UNPINNING_PATIENCE =>
            {
                std::thread::sleep(RETRY_PERIOD)
            }
            attached => return attached.map_err(explained),
        }
    }
}

impl Guard {
    /// Attaches whichever of the two programs for a call's end was not attached last.
    fn attach_call_exit(&mut self) -> Result<Link> {
        let programs = &self.skel.progs;
        let twins = [&programs.aegis_call_exit, &programs.aegis_call_end];
        let link = attach(twins[self.next_twin])?;
        self.next_twin ^= 1;
        Ok(link)
    }

    /// Starts to look at the rings.
    pub fn attach(&mut self) -> Result<()> {
        libbpf_log::capture();
        self.start_slots_afresh()?;
        store(&mut self.variables().is_attached, 1);
        let programs = &self.skel.progs;
        let started = programs.aegis_start.test_run(ProgramInput::default())?;
        if started.return_value != 0 {
            let errno = Errno::from_raw(-(started.return_value as i32));
            return Err(errno).context("cannot start the guard's timer");
        }
        self.hooks = Hooks::Held([
            attach(&programs.aegis_new_task)?,
            attach(&programs.aegis_task_exit)?,
            attach(&programs.aegis_waking)?,
            self.attach_call_exit()?,
        ]);
        self.set_brake();
        Ok(())
    }

    /// Has the hook at a call's end run after every probe that is attached now, with no gap.
    pub fn attach_behind(&mut self) -> Result<()> {
        if !self.is_attached() {
            return Ok(());
        }
        let link = self.attach_call_exit()?;
        match &mut self.hooks {
            Hooks::Held([.., last]) => *last = link,
            Hooks::Pinned(folder) => {
                let next = folder.join("next");
                let replaced = pins::pin(link.as_fd(), &next)
                    .and_then(|()| Ok(fs::rename(&next, folder.join(CALL_EXIT))?));
                if replaced.is_err() {
                    // The old hook stays, so the next try is with the same twin.
                    self.next_twin ^= 1;
                    let _ = fs::remove_file(next);
                }
                replaced?;
            }
            Hooks::Detached => {}
        }
        Ok(())
    }

    /// Attaches or detaches a hook that stands in while the kernel skips the usual one, as it can from Linux 7.0.
    pub fn set_standby(&mut self, is_wanted: bool) -> Result<()> {
        let program = &self.skel.progs.aegis_standby;
        if !is_wanted || !program.autoload() {
            self.standby = None;
        } else if self.standby.is_none() {
            libbpf_log::capture();
            self.standby = Some(attach(program)?);
        }
        Ok(())
    }

    /// Takes the place of the guard that is pinned in a folder, and stays attached when it is dropped.
    pub fn pin(&mut self, folder: &Path) -> Result<()> {
        let Hooks::Held(links) = &self.hooks else {
            return Ok(());
        };
        // Some kernels close a link as its pin is removed. While the daemon waited for that, it could
        // not vouch for a busy consumer, which would be taken to have stalled.
        let earlier = pins::open_all(folder);
        pins::remove(folder)?;
        pins::close_later(earlier);
        fs::DirBuilder::new().mode(0o700).create(folder)?;
        // The kernel stops the timers and the deferred work in a map that nothing outside it holds.
        let maps = &self.skel.maps;
        let kept = [
            (pins::LEASE, self.lease.as_fd()),
            ("timer", maps.timer_slot.as_fd()),
            ("deferred-waits", maps.deferred_waits.as_fd()),
        ];
        let links = LINKS.into_iter().zip(links.iter().map(AsFd::as_fd));
        kept.into_iter()
            .chain(links)
            .try_for_each(|(name, object)| pins::pin(object, &folder.join(name)))
            .inspect_err(|_| drop(pins::remove(folder)))?;
        self.hooks = Hooks::Pinned(folder.into());
        self.pin_safe_points()
    }

    pub(crate) fn pin_safe_points(&mut self) -> Result<()> {
        let Hooks::Pinned(folder) = &self.hooks else {
            return Ok(());
        };
        let mut links = self.safe_points.links.drain(..);
        links.try_for_each(|(name, link)| pins::pin(link.as_fd(), &folder.join(name)))
    }

    /// Whether it would stay attached if it were dropped.
    pub fn is_pinned(&self) -> bool {
        matches!(self.hooks, Hooks::Pinned(_))
    }

    /// Stops looking. The feeds stay, for the next [`Self::attach`].
    pub fn detach(&mut self) {
        if let Hooks::Pinned(folder) = std::mem::replace(&mut self.hooks, Hooks::Detached)
            && let Err(error) = pins::remove(&folder)
        {
            tracing::warn!("the guard slows nobody, but stays attached: {error:#}");
        }
        self.set_brake();
        self.standby = None;
        self.safe_points = Default::default();
        store(&mut self.variables().is_attached, 0);
    }

    /// Whether it looks at the rings, unless it [has lost a pin](Self::has_lost_a_pin).
    pub fn is_attached(&self) -> bool {
        !matches!(self.hooks, Hooks::Detached)
    }

    /// Whether someone else has detached the hook at a call's end.
    pub fn has_lost_a_pin(&self) -> bool {
        matches!(&self.hooks, Hooks::Pinned(folder) if !folder.join(CALL_EXIT).exists())
    }

    /// How often the kernel has skipped the hook at a call's end, because a task was switched out in it.
    pub fn recursion_misses(&self) -> u64 {
        let programs = &self.skel.progs;
        let twins = [&programs.aegis_call_exit, &programs.aegis_call_end];
        let misses = twins.map(|twin| crate::links::recursion_misses(twin.as_fd()));
        misses.into_iter().flatten().sum()
    }
}
