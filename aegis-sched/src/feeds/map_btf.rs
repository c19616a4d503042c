//! Reads the layout of a map's value from the BTF that the kernel keeps with it.

use std::fs::File;
use std::io::Write;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr::NonNull;

use libbpf_rs::btf::Btf;
use libbpf_rs::btf::types::{MemberAttr, Struct};
use libbpf_rs::{MapInfo, libbpf_sys};
use nix::sys::memfd::{MFdFlags, memfd_create};

fn raw_btf(id: u32) -> Option<Vec<u8>> {
    // SAFETY: takes no pointer, and returns null or a BTF object that is ours to free.
    let btf = NonNull::new(unsafe { libbpf_sys::btf__load_from_kernel_by_id(id) })?.as_ptr();
    let mut size = 0;
    // SAFETY: `btf` is valid until it is freed, and by then its `size` bytes have been copied.
    unsafe {
        let data = libbpf_sys::btf__raw_data(btf, &mut size).cast::<u8>();
        let raw =
            (!data.is_null()).then(|| std::slice::from_raw_parts(data, size as usize).to_vec());
        libbpf_sys::btf__free(btf);
        raw
    }
}

/// The offset in bytes of a member of the map's value.
pub fn field_offset(map: BorrowedFd<'_>, field: &str) -> Option<usize> {
    let info = MapInfo::new(map).ok()?.info;
    // libbpf-rs opens a program's BTF by id, but any other only from a file.
    let mut file = File::from(memfd_create("btf", MFdFlags::MFD_CLOEXEC).ok()?);
    file.write_all(&raw_btf(info.btf_id)?).ok()?;
    let btf = Btf::from_path(format!("/proc/self/fd/{}", file.as_raw_fd())).ok()?;

    let value: Struct = btf.type_by_id(info.btf_value_type_id.into())?;
    let mut members = value.iter();
    match members
        .find(|member| member.name.is_some_and(|name| name == field))?
        .attr
    {
        MemberAttr::Normal { offset } => Some(offset as usize / 8),
        MemberAttr::BitField { .. } => None,
    }
}
