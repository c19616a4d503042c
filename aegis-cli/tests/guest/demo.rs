//! `cargo xtask demo`.

#[test]
fn every_attack_step_is_recorded_with_aegis_and_some_are_lost_without() {
    let out = tempfile::tempdir().unwrap();
    let [without, with] = aegis_rig::demo::show(out.path()).unwrap();
    assert!(without.counts.drops > 0 && without.recorded() < without.steps.len());
    assert_eq!((with.counts.drops, with.recorded()), (0, with.steps.len()));
    let picture = std::fs::read_to_string(out.path().join("demo.svg")).unwrap();
    assert!(picture.contains("15 of 15 attack steps recorded"));
}
