//! The few `bpf(2)` commands that finding a collector's maps needs, without libbpf.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use nix::libc;

const BPF_MAP_GET_NEXT_ID: libc::c_long = 12;
const BPF_MAP_GET_FD_BY_ID: libc::c_long = 14;
const BPF_OBJ_GET_INFO_BY_FD: libc::c_long = 15;

/// `BPF_MAP_TYPE_ARRAY`.
pub const ARRAY: u32 = 2;
/// `BPF_MAP_TYPE_PERF_EVENT_ARRAY`.
pub const PERF_EVENT_ARRAY: u32 = 4;
/// `BPF_MAP_TYPE_PERCPU_ARRAY`.
pub const PER_CPU_ARRAY: u32 = 6;
/// `BPF_MAP_TYPE_ARRAY_OF_MAPS`.
pub const ARRAY_OF_MAPS: u32 = 12;
/// `BPF_MAP_TYPE_RINGBUF`.
pub const RING_BUFFER: u32 = 27;
/// How much of a map's name the kernel keeps.
pub const NAME_BYTES: usize = 15;

/// The start of the kernel's `struct bpf_map_info`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct MapInfo {
    /// The map's type, such as [`RING_BUFFER`].
    pub kind: u32,
    /// Names the map across the host.
    pub id: u32,
    key_size: u32,
    /// In bytes.
    pub value_size: u32,
    /// For a ring buffer, its size in bytes.
    pub max_entries: u32,
    flags: u32,
    name: [u8; 16],
}

impl MapInfo {
    /// Describes a map, and refuses a descriptor of anything else.
    pub fn of(map: BorrowedFd<'_>) -> io::Result<Self> {
        // A program or a link would answer too, in another layout.
        if !is_map(&format!("/proc/self/fd/{}", map.as_raw_fd())) {
            return Err(io::Error::other("the descriptor is not a BPF map"));
        }
        #[repr(C)]
        struct Attr(RawFd, u32, u64);
        let mut info = Self::default();
        let mut attr = Attr(
            map.as_raw_fd(),
            size_of::<Self>() as u32,
            (&raw mut info) as u64,
        );
        // SAFETY: `attr` has this command's layout, and points to as many bytes as it says.
        unsafe { bpf(BPF_OBJ_GET_INFO_BY_FD, &mut attr) }?;
        Ok(info)
    }

    /// The map's name, which the kernel cuts to [`NAME_BYTES`].
    pub fn name(&self) -> &[u8] {
        self.name.split(|&byte| byte == 0).next().unwrap_or(&[])
    }
}

/// Whether a link under `/proc/*/fd` is to a BPF map.
pub(crate) fn is_map(link: &str) -> bool {
    std::fs::read_link(link).is_ok_and(|target| target.as_os_str() == "anon_inode:bpf-map")
}

/// Opens a map by its id. Needs `CAP_SYS_ADMIN`.
pub fn open_map(id: u32) -> io::Result<OwnedFd> {
    // SAFETY: this command takes an id, an unused word and flags, and no pointer.
    let fd = unsafe { bpf(BPF_MAP_GET_FD_BY_ID, &mut [id, 0, 0]) }?;
    // SAFETY: the kernel has just made this descriptor, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

/// The lowest id of a map that is above `id`. Needs `CAP_SYS_ADMIN`.
pub fn next_map_id(id: u32) -> Option<u32> {
    let mut attr = [id, 0];
    // SAFETY: this command takes an id and writes the next one after it, and no pointer.
    let found = unsafe { bpf(BPF_MAP_GET_NEXT_ID, &mut attr) }.is_ok();
    found.then_some(attr[1])
}

/// # Safety
///
/// `attr` must have the layout that `command` takes, and any pointer in it must be valid.
unsafe fn bpf<T>(command: libc::c_long, attr: &mut T) -> io::Result<RawFd> {
    // SAFETY: the kernel touches `size_of::<T>()` bytes of `attr`; the caller vouches for the rest.
    let result = unsafe { libc::syscall(libc::SYS_bpf, command, &raw mut *attr, size_of::<T>()) };
    if result < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(result as RawFd)
}
