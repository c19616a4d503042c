//! What the running kernel's BTF says of its sched_ext.

use std::ffi::OsStr;

use anyhow::{Context, Result};
use libbpf_rs::btf::Btf;
use libbpf_rs::btf::types::{Enum, Enum64, Func, FuncProto, Struct};

fn flag(btf: &Btf<'_>, wanted: &str) -> Option<u64> {
    const FLAGS: &str = "scx_ops_flags";
    let is_it = |name: Option<&OsStr>| name.is_some_and(|name| name == wanted);
    // The enum has 32 bits in early kernels, and 64 in later ones.
    let narrow = || {
        Some(
            btf.type_by_name::<Enum>(FLAGS)?
                .iter()
                .find(|flag| is_it(flag.name))?
                .value as u64,
        )
    };
    let wide = || {
        Some(
            btf.type_by_name::<Enum64>(FLAGS)?
                .iter()
                .find(|flag| is_it(flag.name))?
                .value as u64,
        )
    };
    wide().or_else(narrow)
}

/// The scheduler's flags.
pub fn flags(btf: &Btf<'_>) -> Result<u64> {
    // Without this the kernel keeps a CPU's last task running, even one that must be held.
    let last = flag(btf, "SCX_OPS_ENQ_LAST").context("the kernel's BTF has no SCX_OPS_ENQ_LAST")?;
    // During `cpu_release`, the task that has lost its CPU has migration disabled. Without this, a kernel that has
    // the flag keeps that task on its CPU, ahead of every queue, and gives it a new slice of 20 ms.
    let preempted =
        flag(btf, "SCX_OPS_ENQ_MIGRATION_DISABLED").filter(|_| !can_requeue_anywhere(btf));
    Ok(last | preempted.unwrap_or(0))
}

/// A kernel that was built with no CPU controller has no callbacks for cgroups.
pub fn has_cgroup_callbacks(btf: &Btf<'_>) -> bool {
    let ops = btf.type_by_name::<Struct>("sched_ext_ops");
    ops.is_some_and(|ops| {
        ops.iter()
            .any(|member| member.name.is_some_and(|name| name == "cgroup_init"))
    })
}

/// Whether a CPU's local queue can be emptied from any hook, so that `cpu_release` is not needed.
pub fn can_requeue_anywhere(btf: &Btf<'_>) -> bool {
    let names = ["scx_bpf_reenqueue_local___v2", "scx_bpf_dsq_reenq"];
    names
        .iter()
        .any(|name| btf.type_by_name::<Func>(name).is_some())
}

/// Whether the kernel's BTF lacks one of sched_ext's functions, or gives it the argument that the
/// kernel passes by itself. A pahole that is too old for the kernel does that.
pub fn has_malformed_btf() -> bool {
    let parameters = |btf: &Btf<'_>| -> Option<usize> {
        let function: Func = btf.type_by_name("scx_bpf_kick_cpu")?;
        let prototype: FuncProto = function.next_type()?.try_into().ok()?;
        Some(prototype.len())
    };
    Btf::from_vmlinux().map_or(true, |btf| parameters(&btf) != Some(2))
}
