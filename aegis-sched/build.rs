//! Compiles the scheduler, and the programs that test and time its decisions.

#[path = "../bpf/compile.rs"]
mod compile;

fn main() -> anyhow::Result<()> {
    compile::skeletons(
        "../bpf",
        &[
            ("../bpf", "aegis"),
            ("benches", "hot_paths"),
            ("tests", "decisions"),
            ("tests", "learning"),
        ],
    )
}
