//! Each example passes its own check, and does so again on the same cluster.

use std::path::Path;

use tokio::process::Command;

use crate::support::{DSM, Result, start_direct};

/// Runs an example twice, and returns what it printed and how many regions it left behind.
async fn run_twice(example: &str) -> Result<(String, usize)> {
    let program = Path::new(DSM).with_file_name("examples").join(example);
    assert!(program.exists(), "{program:?} is not built; run `cargo build --examples` first");
    let (cluster, mut printed) = (start_direct().await?, String::new());
    for _ in 0..2 {
        let output =
            Command::new(&program).env("DSM_DIR", cluster.folder().path()).output().await?;
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        printed += str::from_utf8(&output.stdout)?;
    }
    Ok((printed, cluster.client().await?.regions().await?.len()))
}

async fn concludes_twice(example: &str, conclusion: &str) -> Result {
    let (printed, regions) = run_twice(example).await?;
    assert_eq!((printed.matches(conclusion).count(), regions), (2, 0), "{printed}");
    Ok(())
}

#[tokio::test]
async fn the_counter_counts_its_runs() -> Result {
    assert_eq!(run_twice("counter").await?.0, "this is run number 1\nthis is run number 2\n");
    Ok(())
}

#[tokio::test]
async fn the_program_in_the_readme_adds_to_its_stock() -> Result {
    let (_, program) = include_str!("../../examples/stock.rs").split_once("\n\n").unwrap();
    assert!(include_str!("../../README.md").contains(program));
    assert_eq!(run_twice("stock").await?.0, "5 tins of tea\n10 tins of tea\n");
    Ok(())
}

#[tokio::test]
async fn live_configuration_is_read_whole_and_in_order() -> Result {
    concludes_twice("live_config", "whole and in order").await
}

#[tokio::test]
async fn bank_transfers_conserve_the_total() -> Result {
    concludes_twice("bank", "300 transfers, and the total is unchanged").await
}

#[tokio::test]
async fn the_jacobi_solver_matches_one_process() -> Result {
    concludes_twice("jacobi", "match one process bit for bit").await
}

#[tokio::test]
async fn the_search_finds_the_shortest_tour() -> Result {
    concludes_twice("salesman", "as dynamic programming confirms").await
}

#[tokio::test]
async fn feature_flags_are_never_stale() -> Result {
    concludes_twice("flags", "never read a stale flag").await
}

#[tokio::test]
async fn the_oldest_member_takes_over_from_a_leader_that_leaves() -> Result {
    concludes_twice("election", "3 members led one at a time, in order of joining").await
}

#[tokio::test]
async fn the_rate_limiter_admits_exactly_its_limit() -> Result {
    concludes_twice("rate_limiter", "exactly 25 of 60 calls got through").await
}

#[tokio::test]
async fn jobs_outlive_the_workers_that_crash() -> Result {
    concludes_twice("workers", "all 20 jobs were done and acknowledged once").await
}
