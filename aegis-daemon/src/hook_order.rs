//! Keeps Aegis's hooks behind the collectors' probes, which run in the order of attaching.
//!
//! A collector reads a call's arguments in its probe. A wait before that would give another thread
//! the time to change them.

use aegis_guard::links;
use tracing::warn;

use crate::programs::Programs;

/// A link has its id before its probe is in place, so the hooks move once more, a tick later.
const MOVES: u32 = 2;

#[derive(Default)]
pub struct HookOrder {
    newest_link: u32,
    moves_due: u32,
    has_standby_failed: bool,
}

impl HookOrder {
    /// For a collector that has started. The probes of some have no link.
    pub fn note_new_probe(&mut self) {
        self.moves_due = MOVES;
    }

    /// The guard's standby hook is attached only while the brake alone has a flood to slow.
    pub fn keep_standby(&mut self, programs: &mut Programs, is_behind: bool) {
        let is_wanted = is_behind && programs.guard.is_braking() && !programs.is_scheduling();
        if let Err(error) = programs.guard.set_standby(is_wanted)
            && !std::mem::replace(&mut self.has_standby_failed, true)
        {
            warn!("a flood can get past the brake while the kernel skips its hook: {error:#}");
        }
    }

    /// Call it at each tick.
    pub fn keep(&mut self, programs: &mut Programs) {
        for id in links::ids_after(self.newest_link) {
            self.newest_link = id;
            if self.moves_due < MOVES && links::may_be_foreign_probe(id) {
                self.note_new_probe();
            }
        }
        if self.moves_due > 0 {
            self.moves_due -= 1;
            if let Err(error) = programs.attach_behind() {
                warn!("cannot attach behind a new probe: {error:#}");
            }
        }
    }
}
