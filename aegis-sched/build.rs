//! Compiles the scheduler, and the programs that test and time its decisions.

fn main() -> anyhow::Result<()> {
    aegis_bpf::skeletons(&[
        "../bpf/sched/scheduler.bpf.c",
        "benches/hot_paths.bpf.c",
        "tests/decisions.bpf.c",
        "tests/learning.bpf.c",
    ])
}
