//! How late a key ends, by simulated clocks that no busy machine disturbs. `--nocapture` prints the times.

use std::time::Duration;

use dsm_simulation::{Ordeal, Timing, time_a_key};

const TTL: Duration = Duration::from_secs(10);

#[test]
fn a_key_ends_on_time_through_elections_and_a_restart_of_all_nodes() {
    for ordeal in [Ordeal::Elections, Ordeal::Blackout] {
        for seed in 0..4 {
            let timing @ Timing { lived, leaderless } = time_a_key(seed, TTL, ordeal).unwrap();
            println!("{ordeal:?}, seed {seed}: {timing:?}");
            assert!(leaderless > Duration::ZERO, "no fault struck");
            assert!(
                lived >= TTL && lived <= TTL + leaderless + Duration::from_secs(1),
                "{timing:?}"
            );
        }
    }
}
