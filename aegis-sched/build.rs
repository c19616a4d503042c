//! Compiles the scheduler, and the programs that test its decisions.

#[path = "../bpf/compile.rs"]
mod compile;

fn main() -> anyhow::Result<()> {
    compile::skeletons(
        "../bpf",
        &[
            ("../bpf", "aegis"),
            ("tests", "decisions"),
            ("tests", "learning"),
        ],
    )
}
