//! Putting a peer's state in place of this node's replica.
//!
//! That takes seconds if the region is large, and the region is *closed* meanwhile: its clients are sent
//! to other nodes, and its peers' updates wait. All other regions go on.

use std::sync::Arc;

use dsm_consistency::RegionId;

use super::regions::Regions;
use crate::error::StorageError;
use crate::storage::{IncomingReplica, Turn};

pub(super) async fn install(regions: &Arc<Regions>, region: RegionId, incoming: IncomingReplica) {
    let turn = Turn::take(regions.storage()).await;
    regions.close(region).await;
    match replace(regions, region, incoming, &turn).await {
        Ok(()) => {
            turn.end();
            regions.reopen(region);
        }
        Err(error) => regions.storage().fail(error),
    }
}

/// Leaves the replica as it is if the state is of no use, or the disk has no room for it.
async fn replace(
    regions: &Arc<Regions>,
    region: RegionId,
    mut incoming: IncomingReplica,
    turn: &Turn<'_>,
) -> Result<(), StorageError> {
    let Ok(info) = regions.info(region) else { return Ok(()) };
    let is_useful = regions.with(region, |replica, volatile| {
        volatile.hold_back.needs(incoming.head())
            && incoming.head().can_replace(info.spec.model, replica.trimmed())
    });
    if !is_useful {
        return Ok(());
    }
    if let Err(error) = incoming.add_own(regions.storage()).await {
        regions.storage().report(error);
        return Ok(());
    }
    tracing::info!(region = info.name.as_str(), "installing a peer's state");
    let due = regions.with(region, |_, it| it.hold_back.handle_transfer(incoming.head()));
    regions.log_updates(region, due);
    let replica = incoming.install(turn, regions.id()).await?;
    regions.replace(region, replica);
    Ok(())
}
