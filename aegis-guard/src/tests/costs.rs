//! Blame for what events cost the consumer. A busy task's 300 cheap events keep the ring under pressure.

use super::world::{USUAL, World};

/// What a shell owes for its cost, once the consumer has been through the events of its command.
fn cost_bytes_after(command: &str, surveys_for_each: u32) -> [u64; 2] {
    let mut world = World::new(USUAL);
    let (mut few, mut busy) = (world.shell(), world.shell());
    few.run(command);
    busy.write(300);
    let cheap = busy.pid();
    world.drain_at_cost(|thread| if thread == cheap { 0 } else { surveys_for_each });
    // Under pressure again, so that each is judged. The last event of a shell may be charged after its answer.
    busy.write(300);
    few.write(2);
    let costs = [&few, &busy].map(|shell| world.debt_of(shell.pid()).cost_bytes);
    assert_eq!(world.named() == [few.pid()], costs[0] > 0);
    costs
}

#[test]
fn a_task_with_few_costly_events_is_named_before_one_with_many_cheap_ones() {
    let [few, busy] = cost_bytes_after("for i in {1..20}; do echo; done >/dev/null", 4);
    assert!(few > 0 && busy == 0);
}

#[test]
fn the_cost_of_short_lived_children_goes_to_whoever_started_them() {
    let [few, _] = cost_bytes_after("for i in {1..20}; do ( (echo); : ); done >/dev/null", 4);
    assert!(few > 0);
}

#[test]
fn a_task_whose_one_event_meets_a_long_pause_is_not_blamed() {
    let mut world = World::new(USUAL);
    let (mut unlucky, mut busy) = (world.shell(), world.shell());
    busy.write(300);
    (0..50).for_each(|_| world.survey());
    unlucky.write(2);
    assert_eq!(world.debt_of(unlucky.pid()).cost_bytes, 0);
}
