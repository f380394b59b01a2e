//! The demos of the shared-memory algorithms. Each runs them on a real cluster, and prints the steps
//! that they took beside what the textbook says.

pub mod collect;
pub mod mutex;
mod peterson;
pub mod registers;
pub mod snapshot;

use std::cell::Cell;

use anyhow::Result;
use dsm_algorithms::{Counted, Layout, Process, RegionMemory};
use dsm_client::{Client, Model};
use dsm_harness::{Cluster, PATIENCE};

use crate::exit::Exit;
use crate::output;

/// Regions are sparse, so even a splitter tree of 2³² nodes takes only the pages that it touches.
const REGION_SIZE: u64 = dsm_consistency::limits::MAX_REGION;

type Memory = Counted<RegionMemory>;

/// A cluster, and a client for all the processes to share.
struct Stage {
    client: Client,
    cluster: Cluster,
    regions: Cell<u32>,
}

impl Stage {
    async fn start() -> Result<Self> {
        output::note("Starting 3 nodes. A step is one access to a register in their memory.\n");
        let cluster = super::cluster()?.start().await?;
        let client = Client::connect(cluster.config()?.timeout(PATIENCE)).await?;
        Ok(Self { client, cluster, regions: Cell::new(0) })
    }

    /// The layouts of `n` processes over a new region, whose registers hold one word.
    async fn layouts(&self, model: Model, n: usize) -> Result<Vec<Layout<Memory>>> {
        self.wide_layouts(model, n, 1).await
    }

    async fn wide_layouts(
        &self,
        model: Model,
        n: usize,
        width: usize,
    ) -> Result<Vec<Layout<Memory>>> {
        let name = format!("registers-{}", self.regions.replace(self.regions.get() + 1));
        let cell = 8 * width as u32;
        let size = REGION_SIZE - REGION_SIZE % u64::from(cell);
        let builder = self.client.region(&name).model(model).size(size);
        let region =
            if model == Model::Abd { builder.cell(cell) } else { builder }.create().await?;
        let layout = |id| {
            let memory = Counted::new(RegionMemory::with_width(region.clone(), width)?);
            Ok(Layout::new(memory, Process::new(id, n)?))
        };
        (0..n).map(layout).collect()
    }
}

/// The steps that a process has taken since this was last asked.
fn steps(layout: &Layout<Memory>) -> u64 {
    layout.memory().take_steps().total()
}

/// What a demo found, and whether all of it is as the textbook says.
struct Findings<const COLUMNS: usize> {
    rows: Vec<[String; COLUMNS]>,
    all_hold: bool,
}

impl<const COLUMNS: usize> Findings<COLUMNS> {
    fn new(headings: [&str; COLUMNS]) -> Self {
        Self { rows: vec![headings.map(String::from)], all_hold: true }
    }

    fn add(&mut self, mut row: [String; COLUMNS], holds: bool) {
        if let Some(last) = row.last_mut().filter(|_| !holds) {
            last.push_str("  <- not as the textbook says");
        }
        self.rows.push(row);
        self.all_hold &= holds;
    }

    fn print(self, legend: &str) -> Result<Exit> {
        output::table(self.rows)?;
        output::line(format_args!("\n{legend}"))?;
        Ok(if self.all_hold { Exit::Done } else { Exit::No })
    }
}
