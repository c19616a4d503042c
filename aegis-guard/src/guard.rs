//! Loads the guard, attaches it, and tells it who is who.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::Duration;

use aegis_feed::status::Level;
use anyhow::{Context, Result};
use libbpf_rs::skel::{OpenSkel, Skel, SkelBuilder};
use libbpf_rs::{Link, MapCore, MapFlags, OpenObject, ProgramInput};
use nix::errno::Errno;

use crate::libbpf_log::{self, explained};
use crate::shared::{load, mapped, store};
use crate::skeleton::{GuardSkel, GuardSkelBuilder, types};
use crate::slot::Slot;

/// How many cgroups can be critical.
pub const MAX_CRITICAL_CGROUPS: usize = types::cgroup_limits::MAX_CRITICAL_CGROUPS.0 as usize;

/// What a process is to the guard.
#[derive(Clone, Copy, Debug)]
pub enum Role {
    /// Nothing special.
    None,
    /// It drains a feed, and is never slowed.
    Consumer,
    /// Its first thread is never slowed.
    Daemon,
    /// It has drained a feed, and is expected to again.
    Reloading,
}

impl From<Role> for types::role {
    fn from(role: Role) -> Self {
        match role {
            Role::None => Self::ROLE_NONE,
            Role::Consumer => Self::ROLE_CONSUMER,
            Role::Daemon => Self::ROLE_DAEMON,
            Role::Reloading => Self::ROLE_RELOADING,
        }
    }
}

/// What the guard goes by.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// How long a consumer may fail to drain before it counts as stalled.
    pub stall_timeout: Duration,
    /// Whether a stalled feed still has a level.
    pub holds_on_stall: bool,
    /// Whether it names the tasks that flood. Otherwise whoever slows them does.
    pub names_producers: bool,
}

/// The guard, loaded into the kernel. Dropping it detaches it.
pub struct Guard {
    // Declared first, so that it detaches before its maps go.
    links: Vec<Link>,
    pub(crate) skel: GuardSkel<'static>,
    pub(crate) slots: BTreeMap<usize, Slot>,
    critical_cgroups: BTreeSet<u64>,
}

impl Guard {
    /// Has the kernel verify the guard. Nothing is attached, and its level stays open until
    /// [`Self::set_holding`].
    pub fn load(settings: &Settings) -> Result<Self> {
        libbpf_log::capture();
        let storage = Box::leak(Box::new(MaybeUninit::uninit()));
        let open = GuardSkelBuilder::default().open(storage)?;
        let mut guard = Self {
            links: Vec::new(),
            skel: open.load().map_err(explained)?,
            slots: BTreeMap::new(),
            critical_cgroups: BTreeSet::new(),
        };
        let host = guard.host_mut();
        host.stall_timeout_ns = settings.stall_timeout.as_nanos() as u64;
        host.holds_on_stall = settings.holds_on_stall.into();
        guard.variables().names_producers = settings.names_producers.into();
        guard.set_holding(false);
        Ok(guard)
    }

    pub(crate) fn variables(&mut self) -> &mut types::bss {
        mapped(self.skel.maps.bss_data.as_deref_mut())
    }

    fn host(&self) -> &types::host {
        &mapped(self.skel.maps.bss_host_data.as_deref()).host
    }

    pub(crate) fn host_mut(&mut self) -> &mut types::host {
        &mut mapped(self.skel.maps.bss_host_data.as_deref_mut()).host
    }

    /// Has an object that includes the guard's headers use the guard's maps, in place of new ones.
    pub fn share_maps(&self, other: &mut OpenObject) -> Result<()> {
        // Every object has its own timer and its own constants, under the same names.
        let is_private = |name: &[u8]| name == b"timer_slot" || name.starts_with(b".rodata");
        for ours in self.skel.object().maps() {
            let theirs = other.maps_mut().find(|map| map.name() == ours.name());
            if let Some(mut theirs) = theirs.filter(|_| !is_private(ours.name().as_encoded_bytes()))
            {
                theirs.reuse_fd(ours.as_fd())?;
            }
        }
        Ok(())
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
        let hooks = [
            &programs.aegis_new_task,
            &programs.aegis_waking,
            &programs.aegis_call_exit,
        ];
        let links = hooks.iter().map(|hook| hook.attach().map_err(explained));
        self.links = links.collect::<Result<_>>()?;
        Ok(())
    }

    /// Stops looking. The feeds stay, for the next [`Self::attach`].
    pub fn detach(&mut self) {
        self.links.clear();
        store(&mut self.variables().is_attached, 0);
    }

    /// Whether it looks at the rings.
    pub fn is_attached(&self) -> bool {
        !self.links.is_empty()
    }

    /// Says whether anyone acts on the level. If not, it stays open.
    pub fn set_holding(&mut self, is_holding: bool) {
        store(&mut self.host_mut().holds_nobody, (!is_holding).into());
    }

    /// Gives a role to every thread of a process.
    pub fn set_role(&mut self, pidfd: BorrowedFd<'_>, role: Role) -> Result<()> {
        let maps = &mut self.skel.maps;
        let (key, value) = (pidfd.as_raw_fd(), types::role::from(role).0);
        maps.roles
            .update(&key.to_ne_bytes(), &value.to_ne_bytes(), MapFlags::ANY)?;
        let epoch = &mut mapped(maps.bss_epoch_data.as_deref_mut()).roles_epoch;
        store(epoch, load(epoch).wrapping_add(1));
        Ok(())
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

    /// Who must be held now.
    pub fn level(&self) -> Level {
        match load(&self.host().level) {
            _ if !self.is_attached() => Level::Open,
            types::level::LEVEL_OPEN => Level::Open,
            types::level::LEVEL_HOLD => Level::Hold,
            types::level::LEVEL_CGROUP => Level::Cgroup,
            _ => Level::Red,
        }
    }

    /// The time at any level but open.
    pub fn hold_time(&self) -> Duration {
        Duration::from_nanos(load(&self.host().hold_ns))
    }

    /// The time at red.
    pub fn red_time(&self) -> Duration {
        Duration::from_nanos(load(&self.host().red_ns))
    }
}
