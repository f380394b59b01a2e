//! Backups in the midst of the faults. One may break off, and one that ends must be sound.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dsm_client::internal::{Backup, connect};
use dsm_client::{Config, Result};
use dsm_consistency::GroupId;
use dsm_wire::Host;
use dsm_wire::backup::Item;

use crate::cluster::Cluster;
use crate::configs;
use crate::coverage::Seen;
use crate::workload::{Saved, Stage};
use crate::world::MachineId;

/// Starts a backup after a delay, unless one is under way.
pub(crate) fn start(cluster: &mut Cluster<'_>, delay: Duration) {
    let config = configs::client(MachineId::Archive, &cluster.nodes()).cache_bytes(0);
    let (stage, now) = (cluster.stage.clone(), cluster.world.now);
    let machine = cluster.world.machine(MachineId::Archive);
    if !machine.is_running() {
        machine.start(now, |host| async move {
            tokio::time::sleep(delay).await;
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
    let regions = read_regions(Backup::start(&client).await?, stage).await?;
    for (subject, judge) in stage.subjects.iter().zip(judges) {
        if regions.contains_key(&subject.name)
            && let Err(violation) = judge(&regions, &subject.name)
        {
            stage.trace.fail(format_args!("a backup of region {}: {violation}", subject.name));
        }
    }
    stage.trace.count(Seen::Backup);
    Ok(())
}

async fn read_regions(mut backup: Backup, stage: &Stage) -> Result<Saved> {
    let mut regions = Saved::new();
    let mut group = GroupId::HOME;
    let mut current = BTreeMap::new();
    loop {
        match backup.next().await? {
            Item::Format(_) | Item::Revoked(_) | Item::Head { .. } | Item::Binding { .. } => {}
            Item::Object(_) | Item::Entries(_) | Item::Jobs(_) => {}
            Item::Group(next) => {
                stage.trace.count(Seen::GroupBackup);
                group = next;
            }
            Item::Region(region) => {
                let name = region.name.as_str().to_owned();
                if regions.insert(name.clone(), vec![0; region.size as usize]).is_some() {
                    stage.trace.fail(format_args!("a backup has region {name} twice"));
                }
                current.insert(group, name);
            }
            Item::Data(run) => {
                let memory = regions.get_mut(&current[&group]).expect("data follows its region");
                memory[run.offset as usize..][..run.data.len()].copy_from_slice(&run.data);
            }
            Item::End => return Ok(regions),
        }
    }
}
