//! Loads the program that publishes the backlog, and follows the backlog's limit.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use aegis_feed::protocol::CAPACITY_BYTES;
use aegis_feed::{Buffers, Publisher, Registered, Registration, Source};
use libbpf_rs::skel::{OpenSkel, SkelBuilder};
use libbpf_rs::{Link, MapCore, MapFlags, MapHandle, ProgramInput, ProgramMut};
use nix::errno::Errno;
use procfs::process::{Stat, StatFlags};

#[allow(clippy::undocumented_unsafe_blocks, unsafe_op_in_unsafe_fn)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/backlog.skel.rs"));
}

/// The backlog counts records and a feed counts bytes. This is about a record's size.
const RECORD_BYTES: u64 = 256;
/// One system call makes a record for itself, and one for each path and the like.
const RECORDS_IN_A_CALL: u64 = 16;

pub struct Backlog {
    hook: Link,
    skel: generated::BacklogSkel<'static>,
    pid: u32,
    current_pid: Arc<AtomicU32>,
    limit: u32,
}

fn run(program: &ProgramMut<'_>) -> io::Result<u32> {
    let output = program.test_run(ProgramInput::default());
    Ok(output.map_err(io::Error::other)?.return_value)
}

fn record_bytes(limit: u32) -> u64 {
    RECORD_BYTES.max(CAPACITY_BYTES.start().div_ceil(limit.max(1).into()))
}

fn buffers(limit: u32) -> Buffers {
    // A backlog with no limit loses nothing.
    if limit == 0 {
        return Buffers::NotReady;
    }
    let source = Source::Published {
        capacities_bytes: vec![u64::from(limit) * record_bytes(limit)],
        ring_of_cpu: None,
    };
    Buffers::Ready(Registration {
        largest_write_bytes: Some((RECORDS_IN_A_CALL * record_bytes(limit)) as u32),
        counts_since_boot: true,
        ..Registration::new("auditd", source)
    })
}

impl Backlog {
    pub fn open(pid: u32, current_pid: Arc<AtomicU32>) -> io::Result<Self> {
        // libbpf looks the backlog up there, and does not say if that is what has failed.
        std::fs::File::open("/proc/kallsyms").map_err(|error| {
            io::Error::other(format!(
                "cannot read /proc/kallsyms ({error}), which says where the audit backlog is"
            ))
        })?;
        let load = || -> libbpf_rs::Result<_> {
            let storage = Box::leak(Box::new(MaybeUninit::uninit()));
            let skel = generated::BacklogSkelBuilder::default()
                .open(storage)?
                .load()?;
            Ok((skel.progs.aegis_audit_end.attach()?, skel))
        };
        let (hook, skel) = load().map_err(|error| {
            io::Error::other(format!(
                "cannot follow the audit backlog ({error}); the kernel needs CONFIG_DYNAMIC_FTRACE"
            ))
        })?;
        match Errno::from_raw(-(run(&skel.progs.aegis_audit_open)? as i32)) {
            Errno::UnknownErrno => {}
            Errno::EPERM => Err(io::Error::other(
                "the kernel hides where the audit backlog is; Aegis needs CAP_SYSLOG, and \
                 kernel.kptr_restrict at 0 or 1",
            ))?,
            Errno::ENOENT => Err(io::Error::other(
                "the kernel does not name its audit backlog; it needs CONFIG_KALLSYMS_ALL",
            ))?,
            other => Err(other)?,
        }
        Ok(Self {
            hook,
            skel,
            pid,
            current_pid,
            limit: 0,
        })
    }
}

impl Publisher for Backlog {
    fn buffers(&mut self) -> io::Result<Buffers> {
        if self.current_pid.load(Relaxed) != self.pid {
            return Ok(Buffers::Closed);
        }
        self.limit = run(&self.skel.progs.aegis_audit_limit)?;
        Ok(buffers(self.limit))
    }

    fn publish(&mut self, registered: Registered) -> io::Result<()> {
        if let Some(state) = self.skel.maps.bss_data.as_deref_mut() {
            state.record_bytes = record_bytes(self.limit);
        }
        let feed = MapHandle::from_pinned_path(registered.pin).map_err(io::Error::other)?;
        let value = feed.as_fd().as_raw_fd().to_ne_bytes();
        let updated = self
            .skel
            .maps
            .own_feed
            .update(&[0; 4], &value, MapFlags::ANY);
        updated.map_err(io::Error::other)
    }

    /// The kernel's thread that sends the backlog to auditd.
    fn helper(&self) -> Option<u32> {
        let processes = procfs::process::all_processes().ok()?.flatten();
        let mut stats = processes.filter_map(|process| process.stat().ok());
        let is_it =
            |stat: &Stat| stat.flags & StatFlags::PF_KTHREAD.bits() != 0 && stat.comm == "kauditd";
        stats.find(is_it).map(|stat| stat.pid as u32)
    }

    fn event_counts(&self) -> Option<BorrowedFd<'_>> {
        Some(self.skel.maps.records_by_cpu.as_fd())
    }

    fn to_pin(&self) -> Vec<BorrowedFd<'_>> {
        vec![self.hook.as_fd(), self.skel.maps.timer_slot.as_fd()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_limit_but_none_makes_a_feed_that_the_daemon_takes() {
        assert_eq!(buffers(0), Buffers::NotReady);
        for limit in (1..100).chain([8192, u32::MAX]) {
            let Buffers::Ready(registration) = buffers(limit) else {
                panic!("{limit}");
            };
            assert_eq!(registration.validate(), Ok(()), "{limit}");
        }
    }
}
