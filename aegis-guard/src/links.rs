//! The host's BPF links, and the programs behind them.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use libbpf_rs::libbpf_sys as sys;

/// Takes what libbpf has returned for a descriptor that it was asked to make.
fn owned(number: RawFd) -> Option<OwnedFd> {
    // SAFETY: the kernel has just made this descriptor, and nothing else owns it.
    (number >= 0).then(|| unsafe { OwnedFd::from_raw_fd(number) })
}

/// The ids of the links that are newer than this one. Ids only grow.
pub fn ids_after(id: u32) -> impl Iterator<Item = u32> {
    let next = |&id: &u32| {
        let mut next = 0;
        // SAFETY: the pointer is to a live integer.
        (unsafe { sys::bpf_link_get_next_id(id, &mut next) } == 0).then_some(next)
    };
    std::iter::successors(next(&id), next)
}

/// `None` if it has gone, or is still being made.
fn open_link(id: u32) -> Option<(OwnedFd, sys::bpf_link_info)> {
    // SAFETY: takes no pointer.
    let fd = owned(unsafe { sys::bpf_link_get_fd_by_id(id) })?;
    let mut info = sys::bpf_link_info::default();
    let mut length = size_of_val(&info) as u32;
    // SAFETY: `info` is as long as `length` says, and its pointers are null.
    let outcome = unsafe { sys::bpf_link_get_info_by_fd(fd.as_raw_fd(), &mut info, &mut length) };
    (outcome == 0).then_some((fd, info))
}

fn program_info(program: BorrowedFd<'_>) -> Option<sys::bpf_prog_info> {
    let mut info = sys::bpf_prog_info::default();
    let mut length = size_of_val(&info) as u32;
    // SAFETY: `info` is as long as `length` says, and its pointers are null.
    let outcome =
        unsafe { sys::bpf_prog_get_info_by_fd(program.as_raw_fd(), &mut info, &mut length) };
    (outcome == 0).then_some(info)
}

/// Whether a link may be that of a tracepoint's program which is not one of Aegis's.
pub fn may_be_foreign_probe(id: u32) -> bool {
    let is_ours = |id: u32| {
        let info = Program::open(id).and_then(|program| program_info(program.0.as_fd()));
        info.is_some_and(|info| info.name.map(|char| char as u8).starts_with(b"aegis_"))
    };
    let probes = [
        sys::BPF_LINK_TYPE_RAW_TRACEPOINT,
        sys::BPF_LINK_TYPE_PERF_EVENT,
    ];
    open_link(id).is_none_or(|(_, link)| probes.contains(&link.type_) && !is_ours(link.prog_id))
}

/// How often the kernel has skipped a program, because it was already running on that CPU.
pub(crate) fn recursion_misses(program: BorrowedFd<'_>) -> Option<u64> {
    program_info(program).map(|info| info.recursion_misses)
}

/// A link that attaches a struct_ops map, such as a scheduler.
pub struct OpsLink {
    fd: OwnedFd,
    /// Of the map that it attaches.
    pub map_id: u32,
}

impl OpsLink {
    /// `None` for any other kind of link.
    pub fn open(id: u32) -> Option<Self> {
        let (fd, info) = open_link(id)?;
        // SAFETY: every member of the union is integers.
        let map_id = unsafe { info.__bindgen_anon_1.struct_ops.map_id };
        (info.type_ == sys::BPF_LINK_TYPE_STRUCT_OPS).then_some(Self { fd, map_id })
    }

    /// Returns once it is detached, whoever holds it.
    pub fn detach(&self) -> io::Result<()> {
        // SAFETY: takes no pointer.
        match unsafe { sys::bpf_link_detach(self.fd.as_raw_fd()) } {
            0 => Ok(()),
            error => Err(io::Error::from_raw_os_error(-error)),
        }
    }
}

/// A BPF program.
pub struct Program(OwnedFd);

impl Program {
    /// `None` if it has gone.
    pub fn open(id: u32) -> Option<Self> {
        // SAFETY: takes no pointer.
        owned(unsafe { sys::bpf_prog_get_fd_by_id(id) }).map(Self)
    }

    /// How often the kernel has skipped it, because it was already running on that CPU.
    pub fn recursion_misses(&self) -> Option<u64> {
        recursion_misses(self.0.as_fd())
    }
}
