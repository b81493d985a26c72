//! Each target's samples, and seeded mutations of them.

use std::panic::catch_unwind;

use fastrand::Rng;

use crate::TARGETS;

fn mutate(random: &mut Rng, samples: &[Vec<u8>]) -> Vec<u8> {
    // The last is the longest story.
    let from = if random.bool() { samples.len() - 1 } else { random.usize(..samples.len()) };
    let mut input = samples[from].clone();
    for _ in 0..random.usize(1..=1 + input.len() / 200) {
        let (at, other) = (random.usize(..input.len()), &samples[random.usize(..samples.len())]);
        match random.u8(..8) {
            0 => drop(input.splice(at..at, other[..random.usize(..other.len())].to_vec())),
            1 => drop(input.drain(at + 1..input.len().min(at + random.usize(1..8)))),
            2 | 3 => input[at] = [0, 1, 0x7f, 0xff][random.usize(..4)],
            _ => input[at] ^= 1 << random.u8(..8),
        }
    }
    input
}

#[test]
fn every_target_takes_mutations_of_its_samples() {
    for target in &TARGETS {
        let samples = target.samples();
        assert!(samples.len() > 5, "{} has too few samples", target.name);
        let is_cheap = target.name.ends_with("codec") || target.name == "engine";
        for seed in 0..if is_cheap { 300 } else { 20 } {
            let input = mutate(&mut Rng::with_seed(seed), &samples);
            assert!(catch_unwind(|| target.run(&input)).is_ok(), "{}, seed {seed}", target.name);
        }
    }
}
