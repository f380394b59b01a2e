//! The quick set of seeds, and the proof that a seed replays.

use std::process::Command;

use dsm_simulation::{Coverage, search};

#[test]
fn the_quick_seeds_keep_every_promise_and_exercise_everything() {
    let (mut coverage, mut failures) = (Coverage::default(), Vec::new());
    search(0..100, 2, |seed, report| {
        coverage += &report.coverage;
        failures.extend(report.failure.map(|failure| format!("seed {seed}: {failure}")));
    });
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert!(coverage.counts().all(|(_, count)| count > 0), "something never happened:\n{coverage}");
}

#[test]
fn a_seed_does_exactly_the_same_in_another_process_and_with_logs() {
    search(0..10, 2, |seed, report| {
        let mut replay = Command::new(env!("CARGO_BIN_EXE_dsm-simulation"));
        let output = replay.args(["replay", &seed.to_string()]).output().unwrap().stdout;
        let output = String::from_utf8(output).unwrap();
        let digest = output.lines().find_map(|line| line.strip_prefix("digest "));
        assert_eq!(digest, Some(&*format!("{:016x}", report.digest)), "seed {seed}");
    });
}
