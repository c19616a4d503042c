//! Reads the layout of a map's value from the BTF that the kernel keeps with it.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr::NonNull;

use libbpf_rs::btf::types::{MemberAttr, Struct, StructMember};
use libbpf_rs::btf::{Btf, BtfType};
use libbpf_rs::{AsRawLibbpf, MapInfo, libbpf_sys};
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

/// Which bytes of the map's value each of some members has. `None` if any of them cannot be told.
pub fn member_bytes(
    map: BorrowedFd<'_>,
    is_wanted: impl Fn(&str) -> bool,
) -> Option<Vec<Range<usize>>> {
    let info = MapInfo::new(map).ok()?.info;
    // libbpf-rs opens a program's BTF by id, but any other only from a file.
    let mut file = File::from(memfd_create("btf", MFdFlags::MFD_CLOEXEC).ok()?);
    file.write_all(&raw_btf(info.btf_id)?).ok()?;
    let btf = Btf::from_path(format!("/proc/self/fd/{}", file.as_raw_fd())).ok()?;

    let value: BtfType = btf.type_by_id(info.btf_value_type_id.into())?;
    let value = Struct::try_from(value.skip_mods_and_typedefs()).ok()?;
    let members = value.iter();
    let wanted = members.filter(|it| it.name.and_then(OsStr::to_str).is_some_and(&is_wanted));
    wanted.map(|member| bytes_of(&btf, &member)).collect()
}

fn bytes_of(btf: &Btf<'_>, member: &StructMember<'_>) -> Option<Range<usize>> {
    let MemberAttr::Normal { offset } = member.attr else {
        return None;
    };
    // SAFETY: `btf` is alive, and an id that is not in it gives an error.
    let size =
        unsafe { libbpf_sys::btf__resolve_size(btf.as_libbpf_object().as_ptr(), member.ty.into()) };
    let start = offset as usize / 8;
    Some(start..start + usize::try_from(size).ok()?)
}
