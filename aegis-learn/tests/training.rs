//! Training, in a made-up world whose best policy is known.

use aegis_learn::features::{AVAILABILITY, Features, IDLENESS, OF_PROVENANCE};
use aegis_learn::train::Training;
use aegis_learn::{Decision, Model, Outcome, Recording, Setting, Transition};
use rand::{Rng, SeedableRng};

/// A slower queue idles more. With under half of the room left, all but the slowest end in a hold.
fn world(count: usize) -> Recording {
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(7);
    let transition = |_| {
        let [before, mut after]: [Features; 2] =
            [0; 2].map(|_| std::array::from_fn(|_| rng.gen_range(0..=128)));
        let action = rng.gen_range(0..4);
        after[IDLENESS] = 40 * action;
        Transition {
            before,
            after,
            action,
            outcome: Outcome::Turn {
                was_held: before[AVAILABILITY] < 64 && action < 3,
            },
        }
    };
    Recording {
        setting: Setting::new("sysdig", Decision::Queue, vec![1, 4, 16]),
        transitions: (0..count).map(transition).collect(),
    }
}

fn train(recording: &Recording, seed: u64, epochs: usize) -> Model {
    Training::new(recording, seed)
        .unwrap()
        .nth(epochs - 1)
        .unwrap()
        .model
}

#[test]
fn the_int4_model_learns_the_best_policy_and_agrees_with_the_float_one() {
    let recording = world(20_000);
    let model = train(&recording, 1, 40);
    assert!(model.origin.agreement >= 0.95, "{:?}", model.origin);
    for (room, best) in [(0..48, 3), (96..129, 0)] {
        let states = recording.transitions.iter().map(|it| it.before);
        let picks: Vec<_> = states
            .filter(|state| room.contains(&state[AVAILABILITY]))
            .map(|state| model.network.action(&state))
            .collect();
        let right = picks.iter().filter(|&&action| action == best).count();
        assert!(
            right * 100 >= picks.len() * 95,
            "{right} of {} in {room:?}",
            picks.len()
        );
    }
}

#[test]
fn the_same_seed_and_recording_give_the_same_file_and_another_seed_another_network() {
    let recording = world(2000);
    let [first, again, other] = [1, 1, 2].map(|seed| train(&recording, seed, 1));
    assert_eq!(first.to_bytes(), again.to_bytes());
    assert_ne!(first.network, other.network);
}

#[test]
fn a_model_gives_no_weight_to_features_that_it_was_not_shown() {
    let recording = world(2000);
    let training = Training::new(&recording, 1).unwrap();
    let epoch = training.seeing_only(OF_PROVENANCE).next().unwrap();
    for feature in 0..aegis_learn::features::COUNT {
        let matters = recording.transitions[..50].iter().any(|it| {
            let mut changed = it.before;
            changed[feature] = it.after[feature];
            epoch.model.network.scores(&changed) != epoch.model.network.scores(&it.before)
        });
        assert_eq!(matters, OF_PROVENANCE.contains(&feature), "{feature}");
    }
}

#[test]
fn a_recording_that_is_too_short_is_refused_with_its_length() {
    let error = Training::new(&world(999), 1).err().unwrap();
    assert!(error.to_string().contains("999 transitions"), "{error}");
}

#[test]
fn a_training_goes_on_from_its_checkpoint_and_from_no_other() {
    let (recording, file) = (world(2000), tempfile::NamedTempFile::new().unwrap());
    let mut training = Training::new(&recording, 1).unwrap();
    let [first, _, third] = [0; 3].map(|_| training.next().unwrap());
    std::fs::write(&file, training.checkpoint()).unwrap();

    let mut resumed = Training::new(&recording, 1).unwrap();
    resumed.resume(file.path()).unwrap();
    assert_eq!(resumed.epochs(), 3);
    let fourth = resumed.next().unwrap();
    assert!(fourth.model.origin.epochs == 4 && fourth.loss < third.loss && third.loss < first.loss);

    let refusal = |seed| {
        Training::new(&recording, seed)
            .unwrap()
            .resume(file.path())
            .unwrap_err()
            .to_string()
    };
    assert!(refusal(2).contains("another recording or seed"));
    std::fs::write(&file, &training.checkpoint()[..9000]).unwrap();
    assert!(refusal(1).contains("corrupt"));
}
