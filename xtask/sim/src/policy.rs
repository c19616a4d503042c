//! The policies that can be simulated.

use aegis_learn::{Decision, Model, Network};

use crate::kernel::{Kernel, Setup, Tuning};

/// The places of the two networks through which a rival decides.
const PASS: u32 = 0;
const WAIT: u32 = 1;

/// Who decides which task passes.
#[derive(Clone, Debug)]
pub enum Policy {
    /// The rules, as they ship if the tuning is the default.
    Rules(Tuning),
    /// A model.
    Learned(Model),
    /// The same, but some decisions are random, and all are reported.
    Exploring(Model),
    /// Least attained service: a task passes until its burst has this many bytes, and the shortest so far waits least.
    LeastAttained(u64),
    /// Knows each burst's length. A task passes if no more than this many bytes are left, and the least left waits least.
    Oracle(u64),
    /// Knows which tasks are a service's. Those pass, and wait least.
    Informed,
}

impl Policy {
    pub(crate) fn set_up(&self, setup: &mut Setup) {
        match self {
            Self::Rules(tuning) => setup.tuning = *tuning,
            _ => setup.learns = 1,
        }
        setup.has_delta = matches!(self, Self::Learned(_) | Self::Exploring(_)).into();
        setup.explores = matches!(self, Self::Exploring(_)).into();
    }

    pub(crate) fn install(&self, kernel: &mut Kernel) {
        match self {
            Self::Rules(_) => {}
            Self::Learned(model) | Self::Exploring(model) => {
                kernel.add_network(0, &model.network, model.setting.decision());
            }
            Self::LeastAttained(_) | Self::Oracle(_) | Self::Informed => {
                for place in [PASS, WAIT] {
                    kernel.add_network(place, &Network::constant(place as usize), Decision::Pass);
                }
            }
        }
    }

    /// For a task that may be about to stop, by what its burst has written and has yet to.
    pub(crate) fn advise(
        &self,
        kernel: &mut Kernel,
        task: usize,
        is_service: bool,
        [written_bytes, left_bytes]: [u64; 2],
    ) {
        let (bytes, most_bytes) = match *self {
            Self::LeastAttained(most_bytes) => (written_bytes, most_bytes),
            Self::Oracle(most_bytes) => (left_bytes, most_bytes),
            Self::Informed => ((!is_service).into(), 0),
            _ => return,
        };
        // The long bursts keep their turns. Ordered too, they would starve, and be overdue all at once.
        match bytes <= most_bytes {
            true => kernel.advise(task, PASS, bytes + 1),
            false => kernel.advise(task, WAIT, 0),
        }
    }
}
