//! The weak models really are weaker.

use dsm_checker::Verdict;
use dsm_client::Model;
use dsm_harness::{Litmus, wait_for};

use crate::shell::Shell;
use crate::support::builder;

/// Provokes the anomaly until `weak` shows it. The `strong` models face the same faults each time.
async fn tells_apart(test: Litmus, weak: Model, strong: &[Model]) {
    let (cluster, models) = (builder().start().await.unwrap(), [&[weak], strong].concat());
    let shows = async || {
        let trials = test.run(&cluster, &models).await.unwrap();
        for trial in &trials {
            assert_eq!(trial.verdict, Verdict::Valid, "{trial:?}");
            assert!(trial.model == weak || !trial.is_anomalous, "{trial:?}");
        }
        trials[0].is_anomalous.then_some(())
    };
    wait_for(&format!("{weak} to show {}", test.name), shows).await.unwrap();
}

#[tokio::test]
async fn causal_shows_store_buffering_and_sequential_does_not() {
    tells_apart(Litmus::STORE_BUFFERING, Model::Causal, &[Model::Sequential]).await;
}

#[tokio::test]
async fn pram_shows_an_effect_before_its_cause_and_causal_does_not() {
    let causal = [Model::Causal, Model::CausalMemory];
    tells_apart(Litmus::WRITE_TO_READ_CAUSALITY, Model::Pram, &causal).await;
}

#[tokio::test]
async fn readers_of_abd_regular_disagree_and_those_of_abd_do_not() {
    tells_apart(Litmus::INDEPENDENT_READS, Model::AbdRegular, &[Model::Abd]).await;
}

#[tokio::test]
async fn the_demo_finds_nothing_forbidden_and_leaves_nothing_behind() {
    let shell = Shell::new();
    let table = shell.ok("demo litmus --rounds 1").await;
    let forbidden_on = |model: &str| {
        let row = table.lines().find(|row| row.split(' ').next() == Some(model)).unwrap();
        row.matches("forbidden").count()
    };
    let models = ["linearizable", "entry", "abd", "abd-regular", "causal", "pram", "slow"];
    assert_eq!(models.map(forbidden_on), [4, 4, 4, 2, 2, 1, 0], "{table}");
    assert!(shell.is_empty() && shell.processes().is_empty());
}
