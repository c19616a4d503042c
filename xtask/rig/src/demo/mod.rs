//! x
/// x
pub fn show(_: &std::path::Path) -> anyhow::Result<()> {
    todo!()
}
