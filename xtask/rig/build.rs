//! Compiles the stand-in collectors and the rival scheduler.

#[path = "../../bpf/compile.rs"]
mod compile;

fn main() -> anyhow::Result<()> {
    compile::skeletons(
        "../../bpf",
        &[("bpf", "standin"), ("bpf", "eaudit"), ("bpf", "rival")],
    )
}
