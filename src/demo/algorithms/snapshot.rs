//! `dsm demo snapshot`: a scan sees one instant, and ends however busy the updaters are.

use std::cell::Cell;

use anyhow::Result;
use dsm_algorithms::ProcessId;
use dsm_algorithms::explore::{Schedule, System};
use dsm_algorithms::snapshot::Snapshot;
use dsm_client::Model;
use futures::future::try_join_all;

use super::{Findings, Stage, steps};
use crate::exit::Exit;

const UPDATES: u64 = 4;

const LEGEND: &str = "\
The figures are the reads in the longest scan. On an abd region, one process scans alone, and then
again and again while the others count upwards. Views of single instants must then form a chain,
each at least the one before. The hostile scheduler runs the same code on simulated registers.";

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Example:
  dsm demo snapshot --processes 3,12")]
pub struct Args {
    /// The numbers of processes to try
    #[arg(long, value_name = "N,...", default_value = "2,4,8", value_delimiter = ',', value_parser = clap::value_parser!(u8).range(2..=16))]
    processes: Vec<u8>,
}

/// What the scanning process saw on the cluster.
struct Scans {
    alone: u64,
    longest: u64,
    views: Vec<Vec<u64>>,
}

impl Scans {
    /// Whether the views only rise, and end with every update.
    fn form_a_chain(&self) -> bool {
        let rises = |[old, new]: &[Vec<u64>; 2]| old.iter().zip(new).all(|(old, new)| old <= new);
        let is_final = |view: &Vec<u64>| view[1..].iter().all(|&count| count == UPDATES);
        self.views.array_windows().all(rises) && self.views.last().is_some_and(is_final)
    }
}

pub async fn run(args: Args) -> Result<Exit> {
    let stage = Stage::start().await?;
    let headings = ["n", "alone", "2n", "with updaters", "hostile scheduler", "bound 2n²", "views"];
    let mut findings = Findings::new(headings);
    for n in args.processes.into_iter().map(u64::from) {
        let (scans, hostile) = (on_the_cluster(&stage, n as usize).await?, under_attack(n)?);
        let (bound, is_chain) = (2 * n * n, scans.form_a_chain());
        let figures = [n, scans.alone, 2 * n, scans.longest, hostile, bound];
        let views = format!("{}, {}", scans.views.len(), if is_chain { "a chain" } else { "torn" });
        let row = std::array::from_fn(|at| figures.get(at).map_or(views.clone(), u64::to_string));
        findings.add(row, is_chain && scans.alone == 2 * n && scans.longest.max(hostile) <= bound);
    }
    findings.print(LEGEND)
}

async fn on_the_cluster(stage: &Stage, n: usize) -> Result<Scans> {
    let mut layouts = stage.wide_layouts(Model::Abd, n, n + 2).await?;
    let mut updaters = layouts.iter_mut().map(Snapshot::new).collect::<Result<Vec<_>, _>>()?;
    let scanner = updaters.remove(0);
    let views = vec![scanner.scan().await?];
    let mut scans = Scans { alone: steps(&layouts[0]), longest: 0, views };

    let busy = Cell::new(updaters.len());
    let updates = updaters.iter_mut().map(async |updater| {
        for count in 1..=UPDATES {
            updater.update(count).await?;
        }
        busy.update(|busy| busy - 1);
        anyhow::Ok(())
    });
    let scanning = async {
        loop {
            let is_last = busy.get() == 0;
            scans.views.push(scanner.scan().await?);
            scans.longest = scans.longest.max(steps(&layouts[0]));
            if is_last {
                return Ok(());
            }
        }
    };
    tokio::try_join!(try_join_all(updates), scanning)?;
    Ok(scans)
}

/// The reads in a scan when some update lands between the halves of each of its double collects.
fn under_attack(n: u64) -> Result<u64> {
    let victim = ProcessId::new(0);
    let system = System::new(n as usize, |mut layout, recorder| async move {
        let mut snapshot = Snapshot::new(&mut layout)?;
        if layout.process().id() == victim {
            return recorder.record(async { snapshot.scan().await.map(drop) }).await;
        }
        for count in 1..=UPDATES {
            recorder.record(snapshot.update(count)).await?;
        }
        Ok(())
    });
    let mut longest = 0;
    for moves in 1..=2 * n as u32 {
        let run = system.run(&Schedule::Hostile { victim, moves })?;
        let scans = run.operations.iter().filter(|operation| operation.process == victim);
        longest = scans.map(|scan| scan.steps).fold(longest, u64::max);
    }
    Ok(longest)
}
