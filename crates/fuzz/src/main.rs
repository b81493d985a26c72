//! Runs the target that `SOFTPE_TARGET` names under libFuzzer. See `scripts/fuzz`.

#![no_main]

use std::path::Path;
use std::sync::LazyLock;
use std::{env, fs, process};

use softpe_fuzz::{TARGETS, Target};

/// Without a name, it lists them all. With `SOFTPE_CORPUS`, it first puts the samples there.
static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let Ok(name) = env::var("SOFTPE_TARGET") else {
        TARGETS.iter().for_each(|target| println!("{}", target.name));
        process::exit(0);
    };
    let target = TARGETS.iter().find(|target| target.name == name).expect("a target's name");
    if let Ok(corpus) = env::var("SOFTPE_CORPUS") {
        for (number, sample) in target.samples().iter().enumerate() {
            let path = Path::new(&corpus).join(format!("sample-{number}"));
            fs::write(path, sample).expect("a folder for the corpus");
        }
    }
    target
});

libfuzzer_sys::fuzz_target!(init: LazyLock::force(&TARGET), |input: &[u8]| TARGET.run(input));
