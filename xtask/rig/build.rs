//! Compiles the stand-in collectors, the empty hook and the rival scheduler.

fn main() -> anyhow::Result<()> {
    aegis_bpf::portable_skeletons(&["bpf/standin.bpf.c", "bpf/eaudit.bpf.c", "bpf/empty.bpf.c"])?;
    aegis_bpf::skeletons(&["bpf/rival.bpf.c"])
}
