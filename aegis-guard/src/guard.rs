//! Loads the guard, and tells it who is who.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::time::Duration;

use aegis_feed::status::Level;
use anyhow::Result;
use libbpf_rs::skel::{OpenSkel, Skel, SkelBuilder};
use libbpf_rs::{Link, MapCore, MapFlags, OpenObject, RingBuffer};

use crate::hooks::Hooks;
use crate::libbpf_log::{self, explained};
use crate::safe_points::{SafePoint, SafePoints};
use crate::shared::{load, mapped, store};
use crate::skeleton::{GuardSkel, GuardSkelBuilder, types};
use crate::slot::Slot;
use crate::{Lease, brake};

/// How many cgroups can be critical.
pub const MAX_CRITICAL_CGROUPS: usize = types::cgroup_limits::MAX_CRITICAL_CGROUPS.0 as usize;

/// How many can be spared.
pub const MAX_SPARED_CGROUPS: usize = types::spared_limits::MAX_SPARED_CGROUPS.0 as usize;

/// What a process is to the guard.
#[derive(Clone, Copy, Debug)]
pub enum Role {
    /// Nothing special.
    None,
    /// It drains feeds, and is slowed only at the red mark of another.
    Consumer {
        /// A bit for the slot of each of its own.
        slots: u32,
    },
    /// Its real-time threads are never slowed, and its first thread only at the red mark.
    Daemon,
    /// It has drained a feed, and is expected to again.
    Reloading,
}

impl From<Role> for types::role {
    fn from(role: Role) -> Self {
        match role {
            Role::None => Self::ROLE_NONE,
            Role::Consumer { .. } => Self::ROLE_CONSUMER,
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
    /// Whether cgroups are those of version 1's `pids` controller.
    pub has_cgroup_v1: bool,
}

/// The guard, loaded into the kernel. Dropping it detaches it, unless it is pinned.
pub struct Guard {
    // Declared first, so that it detaches before its maps go.
    pub(crate) hooks: Hooks,
    pub(crate) standby: Option<Link>,
    pub(crate) safe_points: SafePoints,
    pub(crate) next_twin: usize,
    pub(crate) alarms: RingBuffer<'static>,
    pub(crate) lease: Arc<Lease>,
    pub(crate) skel: GuardSkel<'static>,
    pub(crate) slots: BTreeMap<usize, Slot>,
    pub(crate) online_cpus: Vec<u32>,
    critical_cgroups: BTreeSet<u64>,
    spared_cgroups: BTreeMap<u64, u32>,
}

impl Guard {
    /// Has the kernel verify the guard. Nothing is attached, and nobody is slowed until
    /// [`Self::set_holding`].
    pub fn load(settings: &Settings, lease: Arc<Lease>) -> Result<Self> {
        let probes_can_be_preempted = procfs::KernelVersion::current()?.major >= 7;
        let load = |may_defer: bool| -> Result<GuardSkel<'static>> {
            libbpf_log::capture();
            let storage = Box::leak(Box::new(MaybeUninit::uninit()));
            let mut open = GuardSkelBuilder::default().open(storage)?;
            open.maps.aegis_lease.reuse_fd(lease.as_fd())?;
            let constants = mapped(open.maps.rodata_data.as_deref_mut());
            constants.probes_can_be_preempted = probes_can_be_preempted.into();
            constants.may_defer = may_defer.into();
            let standby = &mut open.progs.aegis_standby;
            standby.set_autoload(probes_can_be_preempted);
            for mut program in open.open_object_mut().progs_mut() {
                if SafePoint::programs().any(|name| program.name() == name) {
                    program.set_autoload(false);
                }
            }
            open.load().map_err(explained)
        };
        let skel = match load(probes_can_be_preempted) {
            Err(_) if probes_can_be_preempted => load(false),
            loaded => loaded,
        }?;
        let mut guard = Self {
            hooks: Hooks::Detached,
            standby: None,
            safe_points: SafePoints::default(),
            next_twin: 0,
            alarms: brake::alarms_from(&skel.maps.alarms)?,
            lease,
            skel,
            slots: BTreeMap::new(),
            online_cpus: Vec::new(),
            critical_cgroups: BTreeSet::new(),
            spared_cgroups: BTreeMap::new(),
        };
        guard.configure(settings);
        guard.set_terms()?;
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

    /// Takes effect at once.
    pub fn configure(&mut self, settings: &Settings) {
        let host = self.host_mut();
        let stall_timeout_ns = settings.stall_timeout.as_nanos() as u64;
        store(&mut host.stall_timeout_ns, stall_timeout_ns);
        store(&mut host.holds_on_stall, settings.holds_on_stall.into());
        let names_producers = &mut self.variables().names_producers;
        store(names_producers, settings.names_producers.into());
        let cgroups = mapped(self.skel.maps.bss_cgroup_v1_data.as_deref_mut());
        store(&mut cgroups.has_cgroup_v1, settings.has_cgroup_v1.into());
    }

    /// Says whether tasks are slowed. If not, the level stays open and the brake is off.
    pub fn set_holding(&mut self, is_holding: bool) {
        store(&mut self.host_mut().holds_nobody, (!is_holding).into());
        self.set_brake();
    }

    /// What [`Self::set_holding`] was last told.
    pub fn is_holding(&self) -> bool {
        load(&self.host().holds_nobody) == 0
    }

    /// Gives a role to every thread of a process.
    pub fn set_role(&mut self, pidfd: BorrowedFd<'_>, role: Role) -> Result<()> {
        let maps = &mut self.skel.maps;
        let slots = match role {
            Role::Consumer { slots } => slots,
            _ => 0,
        };
        let value = [types::role::from(role).0, slots].map(u32::to_ne_bytes);
        let key = pidfd.as_raw_fd().to_ne_bytes();
        maps.roles
            .update(&key, value.as_flattened(), MapFlags::ANY)?;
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

    /// Says which cgroups may be slowed by no more than so many percent. With 0 that is never.
    pub fn set_spared_cgroups(&mut self, caps: BTreeMap<u64, u32>) -> Result<()> {
        if caps == self.spared_cgroups {
            return Ok(());
        }
        let maps = &mut self.skel.maps;
        for gone in self
            .spared_cgroups
            .keys()
            .filter(|id| !caps.contains_key(id))
        {
            maps.spared_cgroups.delete(&gone.to_ne_bytes())?;
        }
        for (id, percent) in &caps {
            let (key, value) = (id.to_ne_bytes(), percent.to_ne_bytes());
            maps.spared_cgroups.update(&key, &value, MapFlags::ANY)?;
        }
        let epoch = &mut mapped(maps.bss_spared_data.as_deref_mut()).spared_epoch;
        store(epoch, load(epoch).wrapping_add(1).max(1));
        self.spared_cgroups = caps;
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
