//! Two regions, mostly in different groups, that show whether a backup is of one instant.
//!
//! Each client has a word in both. It raises that of the first region, and then that of the twin to match. So at
//! every instant the twin's word is equal to the first, or one less.

use dsm_client::internal::groups::place;
use dsm_client::{Region, Result};
use dsm_consistency::group::Placement;
use futures::future::BoxFuture;
use parking_lot::Mutex;

use super::{Judge, PAGE, Process, Workload, word_at};
use crate::chance::Chance;
use crate::groups::Groups;

const MAX_CLIENTS: usize = 4;

pub(super) struct Twins {
    placement: Placement,
    /// What each client is known to have written to both.
    certain: Mutex<[u64; MAX_CLIENTS]>,
}

fn twin_of(name: &str) -> String {
    format!("{name}-twin")
}

/// A step that takes effect late, or twice, finds the word changed and does nothing.
async fn raise(first: &Region, twin: &Region, offset: u64) -> Result<u64> {
    let count = twin.fetch_add(offset, 0).await?;
    first.compare_and_swap(offset, count, count + 1).await?;
    twin.compare_and_swap(offset, count, count + 1).await?;
    Ok(count + 1)
}

impl Twins {
    pub(super) fn new(groups: Groups, chance: &Chance) -> Self {
        Self { placement: groups.draw_placement(1, chance), certain: Mutex::default() }
    }
}

fn check_counts(first: &[u8], twin: &[u8], least: [u64; MAX_CLIENTS]) -> Result<(), String> {
    for (offset, least) in (0..).step_by(8).zip(least) {
        let (ahead, behind) = (word_at(first, offset), word_at(twin, offset));
        if behind < least || !(behind..=behind + 1).contains(&ahead) {
            return Err(format!(
                "the words at {offset} are {ahead} and {behind}, after both were {least}"
            ));
        }
    }
    Ok(())
}

impl Workload for Twins {
    fn play<'a>(&'a self, process: &'a mut Process) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let first = process.region.clone();
            let twin = place(process.client.region(&twin_of(first.name())), self.placement.clone());
            let Some(twin) = process.call("open", twin.size(PAGE).open_or_create()).await.done()
            else {
                return;
            };
            let client = usize::from(process.seat.client - 1);
            while process.proceed().await {
                let raising = raise(&first, &twin, 8 * client as u64);
                if let Some(count) = process.call_or_drop("raise", raising).await.done() {
                    self.certain.lock()[client] = count;
                    process.progressed();
                }
            }
        })
    }

    fn judge_backup(&self) -> Judge<'_> {
        let least = *self.certain.lock();
        Box::new(move |saved, name| {
            let unwritten = vec![0; PAGE as usize];
            check_counts(&saved[name], saved.get(&twin_of(name)).unwrap_or(&unwritten), least)
        })
    }

    fn check(&self, memory: &[u8]) -> Result<(), String> {
        check_counts(memory, memory, *self.certain.lock())
    }
}
