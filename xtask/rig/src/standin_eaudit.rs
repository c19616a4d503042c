//! A stand-in for eAudit's capture program: its maps, two of its flags, and its way of stopping.

use std::fs::File;
use std::io::Write;
use std::mem::MaybeUninit;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;
use libbpf_rs::MapHandle;
use libbpf_rs::skel::{OpenSkel, SkelBuilder};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::ring::Ring;

#[allow(clippy::undocumented_unsafe_blocks, unsafe_op_in_unsafe_fn)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/eaudit.skel.rs"));
}

/// A batch, with the kernel's header.
const RECORD_BYTES: u64 = 2048;
const TIME_FOR_EACH: Duration = Duration::from_micros(800);

/// Its flags.
#[derive(clap::Args)]
pub struct StandinEaudit {
    /// The ring's size in MiB
    #[arg(short)]
    ring_mib: u32,
    /// The capture file. Its last line is written only by an orderly stop
    #[arg(short)]
    capture: PathBuf,
}

impl StandinEaudit {
    /// Captures until SIGINT or SIGTERM.
    pub fn run(&self) -> Result<()> {
        crate::in_guest()?;
        let is_told_to_stop = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, is_told_to_stop.clone())?;
        }
        let mut storage = MaybeUninit::uninit();
        let mut open = generated::EauditSkelBuilder::default().open(&mut storage)?;
        open.maps.events.set_max_entries(self.ring_mib << 20)?;
        if let Some(settings) = open.maps.rodata_data.as_deref_mut() {
            settings.recorded_call = nix::libc::SYS_openat;
        }
        let skel = open.load()?;
        let mut capture = File::create(&self.capture)?;
        let rings = [Ring::map(&MapHandle::try_from(&skel.maps.events)?)?];
        let probe = skel.progs.eaudit_enter.attach()?;
        println!("ready");

        while !is_told_to_stop.load(Relaxed) {
            Ring::drain_round(&rings, RECORD_BYTES, TIME_FOR_EACH);
        }
        drop(probe);
        // Long enough to show a launcher that does not wait for it.
        std::thread::sleep(Duration::from_millis(500));
        Ok(writeln!(capture, "complete")?)
    }
}
