//! Compiles the stand-in collectors, the empty hook, the rival scheduler and the recorder of bursts.

fn main() -> anyhow::Result<()> {
    aegis_bpf::portable_skeletons(&["bpf/standin.bpf.c", "bpf/eaudit.bpf.c", "bpf/empty.bpf.c"])?;
    aegis_bpf::skeletons(&["bpf/rival.bpf.c", "bpf/bursts.bpf.c"])
}
