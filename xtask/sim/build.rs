//! Compiles the scheduler for this machine, inside a simulated kernel.

fn main() -> anyhow::Result<()> {
    aegis_bpf::native_library("kernel/kernel.c")
}
