//! Backups in the midst of the faults. One may break off, and one that ends must be sound.

use std::sync::Arc;

use dsm_client::internal::{Backup, connect};
use dsm_client::{Config, Result};
use dsm_wire::Host;
use dsm_wire::backup::Item;

use crate::cluster::Cluster;
use crate::configs;
use crate::coverage::Seen;
use crate::workload::Stage;
use crate::world::MachineId;

/// Starts a backup, unless one is under way.
pub(crate) fn start(cluster: &mut Cluster<'_>) {
    let config = configs::client(MachineId::Archive, &cluster.nodes()).cache_bytes(0);
    let (stage, now) = (cluster.stage.clone(), cluster.world.now);
    let machine = cluster.world.machine(MachineId::Archive);
    if !machine.is_running() {
        machine.start(now, |host| async move {
            if let Err(error) = take_and_check(&stage, config, host).await {
                stage.trace.note(error);
            }
            Ok(())
        });
    }
}

async fn take_and_check(stage: &Arc<Stage>, config: Config, host: Host) -> Result<()> {
    let client = connect(config, host).await?;
    let judges: Vec<_> = stage.subjects.iter().map(|it| it.workload.judge_backup()).collect();
    let regions = read_regions(Backup::start(&client).await?).await?;
    for (subject, judge) in stage.subjects.iter().zip(judges) {
        if let Some((_, memory)) = regions.iter().find(|(name, _)| *name == subject.name)
            && let Err(violation) = judge(memory)
        {
            stage.trace.fail(format_args!("a backup of region {}: {violation}", subject.name));
        }
    }
    stage.trace.count(Seen::Backup);
    Ok(())
}

/// Each region's name and bytes.
async fn read_regions(mut backup: Backup) -> Result<Vec<(String, Vec<u8>)>> {
    let mut regions = Vec::new();
    loop {
        match backup.next().await? {
            Item::Format(_) | Item::Head { .. } | Item::Binding { .. } => {}
            Item::Object(_) | Item::Entries(_) | Item::Jobs(_) => {}
            Item::Region(region) => {
                regions.push((region.name.to_string(), vec![0; region.size as usize]));
            }
            Item::Data(run) => {
                let (_, memory) = regions.last_mut().expect("data follows its region");
                memory[run.offset as usize..][..run.data.len()].copy_from_slice(&run.data);
            }
            Item::End => return Ok(regions),
        }
    }
}
