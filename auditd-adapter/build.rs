//! Compiles the program that publishes the backlog.

#[path = "../bpf/compile.rs"]
mod compile;

fn main() -> anyhow::Result<()> {
    compile::skeletons("../bpf", &[("bpf", "backlog")])
}
