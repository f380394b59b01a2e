//! `dsm demo collect`: an adaptive collect pays for those who took part, not for all who might.

use anyhow::Result;
use dsm_algorithms::Layout;
use dsm_algorithms::collect::{AdaptiveCollect, Collect, SimpleCollect};
use dsm_client::Model;
use futures::future::try_join_all;

use super::{Findings, Memory, Stage, steps};
use crate::exit::Exit;

const PROCESSES: usize = 32;
/// Three times log₂ n.
const SHALLOW_LEVELS: u32 = 15;

const LEGEND: &str = "\
k of n = 32 processes store at once on an abd region, and then one collects. Every collect was
compared with what was stored. \"store\" is the dearest first store; a later one is 1 step.
With m nodes marked, a store takes at most 5 steps a level and 2 more, and a collect 3m + k + 2.
The tree marks at most 2k − 1 nodes, the matrix k(k + 1)/2, and the randomized tree O(k) on average.";

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Example:
  dsm demo collect --active 2,32")]
pub struct Args {
    /// The numbers of processes that store, out of 32
    #[arg(long, value_name = "K,...", default_value = "1,4,16", value_delimiter = ',', value_parser = clap::value_parser!(u8).range(1..=PROCESSES as i64))]
    active: Vec<u8>,
}

type Build<C> = fn(&mut Layout<Memory>) -> dsm_algorithms::Result<C>;

/// What it took for k processes to store and for one to collect.
struct Cost {
    store: u64,
    collect: u64,
    is_valid: bool,
}

pub async fn run(args: Args) -> Result<Exit> {
    let stage = Stage::start().await?;
    let mut findings = Findings::new(["algorithm", "k", "store", "collect", "marked nodes"]);
    let (n, shallow) = (PROCESSES as u64, u64::from(SHALLOW_LEVELS));
    let against = |measured, bound| format!("{measured} ≤ {bound}");
    let randomized: Build<_> = |layout| AdaptiveCollect::randomized_tree(layout, SHALLOW_LEVELS, 1);
    for k in args.active.into_iter().map(u64::from) {
        let (_, cost) = measure(&stage, k, SimpleCollect::new).await?;
        let (store, collect) = (against(cost.store, 1), against(cost.collect, n));
        let row = ["simple".to_owned(), k.to_string(), store, collect, "-".to_owned()];
        findings.add(row, cost.is_valid && cost.store == 1 && cost.collect == n);

        let networks: [(&str, Build<_>, u64, Option<u64>); 3] = [
            ("tree", AdaptiveCollect::tree, k, Some(2 * k - 1)),
            ("matrix", AdaptiveCollect::matrix, k, Some(k * (k + 1) / 2)),
            ("randomized tree", randomized, shallow, None),
        ];
        for (name, build, levels, most_marked) in networks {
            let (collector, cost) = measure(&stage, k, build).await?;
            let marked = collector.marked_nodes().await? as u64;
            let most_to_store = 5 * levels + 2;
            let most_to_collect =
                if collector.has_overflowed().await? { n + 1 } else { 3 * marked + k + 2 };
            let row = [
                name.to_owned(),
                k.to_string(),
                against(cost.store, most_to_store),
                against(cost.collect, most_to_collect),
                most_marked.map_or(marked.to_string(), |most| against(marked, most)),
            ];
            let is_bounded = cost.store <= most_to_store
                && cost.collect <= most_to_collect
                && most_marked.is_none_or(|most| marked <= most);
            findings.add(row, cost.is_valid && is_bounded);
        }
    }
    findings.print(LEGEND)
}

/// Also returns the view of the process that collected.
async fn measure<C: Collect>(stage: &Stage, k: u64, build: Build<C>) -> Result<(C, Cost)> {
    let mut layouts = stage.layouts(Model::Abd, PROCESSES).await?;
    let mut views = layouts.iter_mut().map(build).collect::<Result<Vec<_>, _>>()?;
    try_join_all(views.iter_mut().zip(0..k).map(|(view, id)| view.store(id))).await?;
    let store = layouts.iter().map(steps).max().unwrap_or(0);

    let collector = views.swap_remove(0);
    let stored = (0..PROCESSES as u64).map(|id| (id < k).then_some(id));
    let is_valid = collector.collect().await?.into_iter().eq(stored);
    Ok((collector, Cost { store, collect: steps(&layouts[0]), is_valid }))
}
