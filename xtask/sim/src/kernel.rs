//! The simulated kernel in `kernel/`, with the scheduler's own code in it.

use std::io::Write;

use aegis_learn::{Decision, Transition};
use anyhow::Result;
use libloading::Library;

const LIBRARY: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/kernel.so"));
/// The limits of `kernel.c`.
pub const MAX_CPUS: usize = 512;
const MAX_THREADS: usize = 8192;
const MAX_CGROUPS: u32 = 256;

/// `struct tuning` in `bpf/sched/policy/rules.h`. With a gain of 0, the rules are as they ship.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[allow(missing_docs)]
pub struct Tuning {
    pub pass_demand_percent: u32,
    pub spare_demand_percent: u32,
    pub gain: u32,
}

/// `struct setup` in `kernel.c`.
#[repr(C)]
#[derive(Default)]
pub struct Setup {
    pub slice_ns: u64,
    pub turn_ns: u64,
    pub max_wait_ns: u64,
    pub stall_timeout_ns: u64,
    pub wait_ns: [u64; 5],
    pub ring_bytes: u64,
    pub marks: [u32; 4],
    pub tuning: Tuning,
    pub cpus: u32,
    pub cpus_in_domain: u32,
    pub cgroups: u32,
    pub learns: u32,
    pub has_delta: u32,
    pub explores: u32,
}

/// `struct context` in `sched_ext.h`.
#[repr(C)]
pub struct Context {
    pub now_ns: u64,
    pub timer_ns: u64,
    pub random: u64,
    kicked: [u64; MAX_CPUS / 64],
    cpu: u32,
    reported_bytes: u32,
    reported: [u8; 4096],
}

/// Declares the library's functions, and finds them.
macro_rules! functions {
    ($($name:ident: fn($($argument:ty),*) $(-> $result:ty)?,)*) => {
        struct Functions {
            $($name: extern "C" fn($($argument),*) $(-> $result)?,)*
        }

        impl Functions {
            fn of(library: &Library) -> Result<Self> {
                // SAFETY: `kernel.c` defines each with this signature, and `Kernel` keeps the library while it has them.
                Ok(unsafe { Self { $($name: *library.get(concat!("sim_", stringify!($name)).as_bytes())?,)* } })
            }
        }
    };
}

functions! {
    boot: fn(&Setup) -> *mut Context,
    add_network: fn(u32, *const u8),
    advise: fn(u32, u32, u64),
    start: fn(u32, u32, bool),
    wake: fn(u32),
    note_waking: fn(),
    schedule: fn(bool) -> i32,
    tick: fn(bool),
    end_call: fn(u64) -> bool,
    consume: fn(u32, u64),
    fire_timer: fn(),
    survey: fn() -> u64,
}

/// Each has its own copy of the library, and so of the programs' variables.
pub struct Kernel {
    call: Functions,
    context: *mut Context,
    _library: Library,
    _file: tempfile::NamedTempFile,
}

impl Kernel {
    pub fn boot(setup: &Setup) -> Result<Self> {
        anyhow::ensure!(
            (1..=MAX_CPUS).contains(&(setup.cpus as usize)) && setup.cgroups < MAX_CGROUPS,
            "a simulated host has 1 to {MAX_CPUS} CPUs, and fewer than {MAX_CGROUPS} cgroups"
        );
        let mut file = tempfile::NamedTempFile::new_in(env!("OUT_DIR"))?;
        file.write_all(LIBRARY)?;
        // SAFETY: the library is this crate's own, and runs nothing when it is loaded.
        let library = unsafe { Library::new(file.path()) }?;
        let call = Functions::of(&library)?;
        Ok(Self {
            context: (call.boot)(setup),
            call,
            _library: library,
            _file: file,
        })
    }

    pub fn context(&mut self) -> &mut Context {
        // SAFETY: it is a variable of the library, which writes it only during a call that also borrows `self`.
        unsafe { &mut *self.context }
    }

    fn on(&mut self, cpu: usize) -> &Functions {
        self.context().cpu = cpu as u32;
        &self.call
    }

    pub fn add_network(&mut self, place: u32, network: &aegis_learn::Network, decision: Decision) {
        (self.call.add_network)(place, network.for_kernel(decision).as_ptr());
    }

    /// Has the network in a place make the next decision, and gives a task its order among those that wait.
    pub fn advise(&mut self, task: usize, place: u32, key: u64) {
        (self.call.advise)(task as u32, place, key);
    }

    /// Makes a task, in place of any that had this number, whose debt it inherits as from a parent. It sleeps until it is woken.
    pub fn start(&mut self, task: usize, cgroup: u32, is_consumer: bool) {
        assert!(task < MAX_THREADS, "there are too many tasks");
        (self.call.start)(task as u32, cgroup, is_consumer);
    }

    pub fn wake(&mut self, task: usize) {
        (self.call.wake)(task as u32);
    }

    /// Tells the scheduler that a CPU's task has woken another.
    pub fn note_waking(&mut self, cpu: usize) {
        (self.on(cpu).note_waking)();
    }

    /// Returns the task that the CPU runs next.
    pub fn schedule(&mut self, cpu: usize, sleeps: bool) -> Option<usize> {
        (self.on(cpu).schedule)(sleeps).try_into().ok()
    }

    /// For a CPU that has a task.
    pub fn tick(&mut self, cpu: usize, is_in_user_mode: bool) {
        (self.on(cpu).tick)(is_in_user_mode);
    }

    /// Writes to the CPU's ring, and runs the hooks. Returns whether the ring had room.
    pub fn end_call(&mut self, cpu: usize, bytes: u64) -> bool {
        (self.on(cpu).end_call)(bytes)
    }

    pub fn consume(&mut self, ring: usize, bytes: u64) {
        (self.call.consume)(ring as u32, bytes);
    }

    /// The scheduler's.
    pub fn fire_timer(&mut self) {
        (self.call.fire_timer)();
    }

    /// The guard's timer. Returns all the time that the host has been at the red mark.
    pub fn survey(&mut self) -> u64 {
        (self.call.survey)()
    }

    /// A CPU that has been asked to reschedule.
    pub fn take_kicked(&mut self) -> Option<usize> {
        let mut words = self.context().kicked.iter_mut().enumerate();
        let (at, word) = words.find(|(_, word)| **word != 0)?;
        let bit = word.trailing_zeros();
        *word &= *word - 1;
        Some(64 * at + bit as usize)
    }

    pub fn take_transitions(&mut self) -> impl Iterator<Item = Transition> {
        let context = self.context();
        let bytes = &context.reported[..std::mem::take(&mut context.reported_bytes) as usize];
        let each = bytes.chunks(Decision::Pass.transition_bytes());
        each.map(|it| Transition::from_bytes(it).expect("the scheduler keeps to the format"))
    }
}
