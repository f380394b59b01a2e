//! `dsm demo mutex`: seven locks, alone and under contention.

use anyhow::Result;
use dsm_algorithms::Layout;
use dsm_algorithms::mutex::{
    Bakery, BoundedWaitingLock, FastMutex, Lock, Peterson, SwapLock, TestAndSetLock, Tournament,
};
use dsm_client::Model;
use futures::future::try_join_all;

use super::{Findings, Memory, Stage, peterson, steps};
use crate::exit::Exit;
use crate::output;

const PASSAGES: u64 = 4;

const LEGEND: &str = "\
Steps are for one passage in and out; the contended figure is a mean, and includes spinning.
Each passage reads a counter and writes it back plus one, so it is exact only under a lock.
The first three locks need test-and-set or swap, which abd cannot offer.";

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Example:
  dsm demo mutex --processes 8")]
pub struct Args {
    /// How many processes contend for each lock
    #[arg(long, value_name = "N", default_value_t = 4, value_parser = clap::value_parser!(u8).range(2..=16))]
    processes: u8,
}

/// A lock's name, the memory to run it on, and what the textbook says that a lone passage costs.
struct Claim {
    name: &'static str,
    model: Model,
    n: u64,
    formula: &'static str,
    steps: u64,
}

pub async fn run(args: Args) -> Result<Exit> {
    let stage = Stage::start().await?;
    let n = u64::from(args.processes);
    let levels = u64::from(n.next_power_of_two().ilog2());
    let atomic = |name, formula, steps| Claim { name, model: Model::Sequential, n, formula, steps };
    let plain = |name, formula, steps| Claim { name, model: Model::Abd, n, formula, steps };
    let headings = ["lock", "region", "n", "steps alone", "textbook", "contended", "counter"];
    let mut table = Table { stage: &stage, findings: Findings::new(headings) };

    table.measure(atomic("test-and-set", "2", 2), TestAndSetLock::new).await?;
    table.measure(atomic("swap", "2", 2), SwapLock::new).await?;
    table.measure(atomic("bounded waiting", "n + 4", n + 4), BoundedWaitingLock::new).await?;
    table.measure(Claim { n: 2, ..plain("Peterson", "5", 5) }, Peterson::new).await?;
    table.measure(plain("tournament", "5⌈log₂ n⌉", 5 * levels), Tournament::new).await?;
    table.measure(plain("bakery", "3n + 1", 3 * n + 1), Bakery::new).await?;
    table.measure(plain("fast mutex", "7", 7), FastMutex::new).await?;
    let locks = table.findings.print(LEGEND)?;

    output::line("")?;
    let models = peterson::compare_models(&stage.cluster).await?;
    Ok(if locks == Exit::Done { models } else { locks })
}

struct Table<'a> {
    stage: &'a Stage,
    findings: Findings<7>,
}

impl Table<'_> {
    async fn measure<L: Lock>(
        &mut self,
        claim: Claim,
        build: fn(&mut Layout<Memory>) -> dsm_algorithms::Result<L>,
    ) -> Result<()> {
        let mut layouts = self.stage.layouts(claim.model, claim.n as usize).await?;
        let locks = layouts.iter_mut().map(build).collect::<Result<Vec<_>, _>>()?;
        locks[0].acquire().await?;
        locks[0].release().await?;
        let alone = steps(&layouts[0]);

        let contenders = locks.iter().zip(&mut layouts).map(|(lock, layout)| count(lock, layout));
        let counted = try_join_all(contenders).await?.into_iter().max().unwrap_or(0);
        let passages = claim.n * PASSAGES;
        // Two steps of each passage are the counter's.
        let contended = layouts.iter().map(steps).sum::<u64>() / passages - 2;

        let row = [
            claim.name.to_owned(),
            claim.model.to_string(),
            claim.n.to_string(),
            alone.to_string(),
            claim.formula.to_owned(),
            contended.to_string(),
            format!("{counted} of {passages}"),
        ];
        self.findings.add(row, alone == claim.steps && counted == passages);
        Ok(())
    }
}

/// Increments the counter under the lock a few times, and returns the last value that it wrote.
async fn count(lock: &impl Lock, layout: &mut Layout<Memory>) -> Result<u64> {
    let (counter, mut count) = (layout.variable::<u64>()?, 0);
    for _ in 0..PASSAGES {
        lock.acquire().await?;
        count = counter.read().await? + 1;
        counter.write(count).await?;
        lock.release().await?;
    }
    Ok(count)
}
