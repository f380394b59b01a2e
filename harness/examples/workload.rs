//! Runs a checked load on the empty cluster that `$DSM_DIR` names, while a script injects faults.
//!
//! It answers each line of its input with `ok` once every engine has made progress since. At the end
//! of the input it checks the histories. It exits with 0 only if all of that succeeded.

use std::process::ExitCode;
use std::time::Duration;

use dsm_client::{Client, Config};
use dsm_harness::{CheckedLoad, PATIENCE, Result, Tally};

const OPERATION_TIMEOUT: Duration = Duration::from_secs(2);

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match run().await {
        Ok(Tally { completed, failed }) => {
            println!("every history is valid: {completed} operations completed, {failed} did not");
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("workload: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run() -> Result<Tally> {
    let connect = async || Client::connect(Config::discover()?.timeout(PATIENCE)).await;
    let load = CheckedLoad::start([connect().await?, connect().await?], OPERATION_TIMEOUT).await?;
    let (sender, mut lines) = tokio::sync::mpsc::unbounded_channel();
    std::thread::spawn(move || {
        std::io::stdin().lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
    });
    while lines.recv().await.is_some() {
        load.goes_on().await?;
        println!("ok");
    }
    load.finish().await
}
