//! Compiles the program that publishes a perf event array.

fn main() -> anyhow::Result<()> {
    aegis_bpf::portable_skeletons(&["bpf/perf.bpf.c"])
}
