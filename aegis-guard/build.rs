//! Compiles the guard, and the programs that test its decisions.

fn main() -> anyhow::Result<()> {
    aegis_bpf::portable_skeletons(&[
        "../bpf/guard.bpf.c",
        "tests/collector.bpf.c",
        "tests/levels.bpf.c",
        "tests/shares.bpf.c",
        "tests/waits.bpf.c",
    ])
}
