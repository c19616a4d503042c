//! Compiles the program that publishes a perf event array.

#[path = "../bpf/compile.rs"]
mod compile;

fn main() -> anyhow::Result<()> {
    compile::skeletons("../bpf", &[("bpf", "perf")])
}
