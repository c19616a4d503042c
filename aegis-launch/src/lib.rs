//! What the plugin and the `eaudit` launcher share: starting `aegis run --on-demand` for a collector
//! that finds no daemon, and logging from inside that collector.
//!
//! Like `aegis-feed`, it links neither libbpf nor libelf.

mod confinement;
mod launcher;
pub mod log;
mod program;
mod start;

pub use launcher::Launcher;
pub use program::Program;
pub use start::answer;
