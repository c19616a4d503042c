//! A thread's scheduling policy.

use std::io;

use nix::errno::Errno;
use nix::libc;

/// A reservation is for a quarter of a CPU, so that a host with one has room for three. It also takes what no
/// other uses. The kernel keeps a twentieth of each CPU from them all, so no other task starves.
const RUNTIME_NS: u64 = 2_500_000;
const PERIOD_NS: u64 = 10_000_000;

/// With `SCHED_RESET_ON_FORK`, if it is set.
pub fn of(id: i32) -> io::Result<i32> {
    // SAFETY: takes no pointer.
    Ok(Errno::result(unsafe { libc::sched_getscheduler(id) })?)
}

pub fn is_real_time(id: i32) -> bool {
    let policy = of(id).map(|policy| policy & !libc::SCHED_RESET_ON_FORK);
    matches!(policy, Ok(libc::SCHED_FIFO | libc::SCHED_RR))
}

/// `SCHED_FIFO` gets the lowest priority. The nice value stays.
pub fn set(id: i32, policy: i32) -> io::Result<()> {
    let outcome = if policy & !libc::SCHED_RESET_ON_FORK == libc::SCHED_DEADLINE {
        let attributes = libc::sched_attr {
            size: size_of::<libc::sched_attr>() as u32,
            sched_policy: libc::SCHED_DEADLINE as u32,
            // Without the first, it could start no thread and no process.
            sched_flags: (libc::SCHED_FLAG_RESET_ON_FORK | libc::SCHED_FLAG_RECLAIM) as u64,
            sched_nice: 0,
            sched_priority: 0,
            sched_runtime: RUNTIME_NS,
            sched_deadline: PERIOD_NS,
            sched_period: PERIOD_NS,
        };
        // SAFETY: the struct is as long as it says, and the kernel writes to it only if it is not.
        unsafe { libc::syscall(libc::SYS_sched_setattr, id, &raw const attributes, 0) }
    } else {
        let sched_priority = (policy & !libc::SCHED_RESET_ON_FORK == libc::SCHED_FIFO).into();
        let priority = libc::sched_param { sched_priority };
        // SAFETY: the parameter is a valid struct, which the kernel only reads.
        unsafe { libc::sched_setscheduler(id, policy, &priority) }.into()
    };
    Ok(Errno::result(outcome).map(drop)?)
}
