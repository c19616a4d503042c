//! Compiles the program that publishes the backlog.

fn main() -> anyhow::Result<()> {
    aegis_bpf::portable_skeletons(&["bpf/backlog.bpf.c"])
}
