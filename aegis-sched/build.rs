//! Compiles the scheduler, and the program that tests its decisions.

#[path = "../bpf/compile.rs"]
mod compile;

fn main() -> anyhow::Result<()> {
    compile::skeletons("../bpf", &[("../bpf", "aegis"), ("tests", "decisions")])
}
