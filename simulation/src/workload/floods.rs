//! Whole pages written with hardly a pause, so that whatever has no bound grows.
//!
//! Each write fills one page with one number. So a page in which two words differ is torn.

use dsm_client::{Model, RegionBuilder};
use futures::future::BoxFuture;

use super::{Judge, PAGE, Process, Workload};

const PAGES: u64 = 16;
/// How many pages one process writes at full speed, which bounds the cost of a run.
const FLOOD: usize = 300;

pub(super) struct Floods(pub(super) Model);

fn check_pages(memory: &[u8]) -> Result<(), String> {
    let is_torn = |page: &[u8]| page.chunks(8).any(|word| word != &page[..8]);
    match memory.chunks(PAGE as usize).position(is_torn) {
        Some(page) => Err(format!("page {page} is torn")),
        None => Ok(()),
    }
}

async fn write_a_page(process: &mut Process) {
    let region = process.region.clone();
    let page = process.chance.within(0..PAGES);
    let bytes = process.stage.serial().to_le_bytes().repeat(PAGE as usize / 8);
    let write = region.write(page * PAGE, &bytes);
    if process.call(format!("fill page {page}"), write).await.done().is_some() {
        process.progressed();
    }
}

impl Workload for Floods {
    fn shape(&self, builder: RegionBuilder) -> RegionBuilder {
        let builder = builder.size(PAGES * PAGE);
        if self.0 == Model::Abd { builder.cell(PAGE as u32) } else { builder }
    }

    fn play<'a>(&'a self, process: &'a mut Process) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let mut left = FLOOD;
            while process.proceed().await {
                write_a_page(process).await;
                while left > 0 && process.stage.is_stormy() && !process.has_lost_continuity {
                    left -= 1;
                    write_a_page(process).await;
                }
            }
        })
    }

    fn judge_backup(&self) -> Judge<'_> {
        Box::new(|saved, name| check_pages(&saved[name]))
    }

    fn check(&self, memory: &[u8]) -> Result<(), String> {
        check_pages(memory)
    }
}
