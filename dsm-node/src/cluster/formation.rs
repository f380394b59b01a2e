//! Forming a cluster from nodes that have never met.
//!
//! A config file names the founders, but a name is not an identity: a node whose disk was wiped has
//! the same name and has forgotten its promises. So each founder learns the random ids of all the
//! others, and durably accepts that one list and no other. The cluster exists once all have accepted
//! the same list, and the list fixes the cluster's id.
//!
//! As it accepts the list, a founder marks its directory with the latest format that all of them
//! speak. The leader puts that format into the log.
//!
//! A wiped node has a new id that is on nobody's list. It counts in no quorum, and it cannot found
//! a second cluster with nodes that still have their disks. Like any node that comes later, it
//! waits until a member lists it, which an administrator brings about.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::{Format, Name};
use dsm_wire::config::Address;
use dsm_wire::{ClusterId, Founders, Welcome};
use futures::future::join_all;

use super::dialer::Dialer;
use crate::disk::{Disk, offload};
use crate::error::StorageError;
use crate::storage::Identity;

const POLL: Duration = Duration::from_millis(20);
/// A node that is stuck until an operator acts need not ask so often.
const POLL_WHEN_STUCK: Duration = Duration::from_millis(250);

/// What to do next.
#[derive(Debug, PartialEq, Eq)]
enum Step {
    Accept(Founders),
    /// Become a member of the cluster that these founded.
    Join(Founders),
    Wait(String),
    Stuck(String),
}

/// `heard` has an entry for each other founder: its welcome, or why there is none.
fn decide(me: &Identity, heard: &BTreeMap<Name, Result<Welcome, String>>) -> Step {
    let welcomes = || heard.values().flatten();
    if let Some(founders) = welcomes()
        .find(|other| other.members.contains(&me.node))
        .and_then(|member| member.founders.clone())
    {
        return Step::Join(founders);
    }
    if let Some(other) = welcomes().find(|other| {
        other.founders.as_ref().is_some_and(|list| list.0.get(&me.name) != Some(&me.node))
    }) {
        return Step::Stuck(format!(
            "node {} is in a cluster that this data directory is not part of; this node serves nothing until \
             `dsm member add` admits it, or `dsm member replace` if its data was wiped",
            other.name
        ));
    }
    if let Some(founders) = &me.founders
        && welcomes().any(|other| other.cluster == Some(founders.cluster()))
    {
        return Step::Join(founders.clone());
    }
    if let Some((name, Err(problem))) = heard.iter().find(|(_, welcome)| welcome.is_err()) {
        return Step::Wait(format!(
            "a new cluster needs all of its nodes, and {name} is missing: {problem}"
        ));
    }
    let found = Founders(
        welcomes()
            .map(|other| (other.name.clone(), other.node))
            .chain([(me.name.clone(), me.node)])
            .collect(),
    );
    let lists = || welcomes().map(|other| &other.founders).chain([&me.founders]);
    match &me.founders {
        _ if lists().flatten().any(|list| *list != found) => Step::Stuck(
            "the nodes disagree on who founds the cluster; give them all the same [nodes] table, empty their data \
             directories and start them again"
                .into(),
        ),
        None => Step::Accept(found),
        Some(_) if lists().all(Option::is_some) => Step::Join(found),
        Some(_) => Step::Wait("the other nodes have yet to accept the list of founders".into()),
    }
}

/// Returns once this node is durably a member. `listed` is the config file's table of nodes, and
/// `on_accepted` is told the list of founders as soon as other nodes may learn of it.
pub(crate) async fn form(
    dialer: &Dialer,
    listed: &BTreeMap<Name, Address>,
    disk: &Arc<dyn Disk>,
    me: &mut Identity,
    on_accepted: impl Fn(Founders),
) -> Result<ClusterId, StorageError> {
    let mut last_reason = None;
    loop {
        if let Some(cluster) = me.cluster {
            return Ok(cluster);
        }
        let others = listed.iter().filter(|(name, _)| **name != me.name);
        let answers =
            join_all(others.clone().map(|(name, address)| ask(dialer, name, address))).await;
        let spoken = answers.iter().flatten().map(|(_, format)| *format);
        let shared_format = spoken.fold(dialer.speaks(), Format::min);
        let welcomes = answers.into_iter().map(|answer| answer.map(|(welcome, _)| welcome));
        let heard = others.map(|(name, _)| name.clone()).zip(welcomes).collect();
        let founders = match decide(me, &heard) {
            Step::Accept(founders) => {
                me.format = shared_format;
                founders
            }
            Step::Join(founders) => {
                me.cluster = Some(founders.cluster());
                founders
            }
            Step::Wait(reason) => {
                if last_reason.as_ref() != Some(&reason) {
                    tracing::info!("{reason}");
                }
                last_reason = Some(reason);
                tokio::time::sleep(POLL).await;
                continue;
            }
            Step::Stuck(reason) => {
                if last_reason.as_ref() != Some(&reason) {
                    tracing::error!("{reason}");
                }
                last_reason = Some(reason);
                tokio::time::sleep(POLL_WHEN_STUCK).await;
                continue;
            }
        };
        me.founders = Some(founders.clone());
        let saved = me.clone();
        offload(disk, move |disk| saved.save(disk)).await?;
        on_accepted(founders);
    }
}

/// The same for a replica of a data group, whose founders are in the table and need not agree.
pub(crate) async fn join_group(
    disk: &Arc<dyn Disk>,
    me: &mut Identity,
) -> Result<ClusterId, StorageError> {
    if let Some(cluster) = me.cluster {
        return Ok(cluster);
    }
    let problem = "a data group's identity names no founders".into();
    let founders = me
        .founders
        .as_ref()
        .ok_or(StorageError::Damaged { path: disk.path_of(Identity::FILE), problem })?;
    let cluster = *me.cluster.insert(founders.cluster());
    let saved = me.clone();
    offload(disk, move |disk| saved.save(disk)).await.map(|()| cluster)
}

async fn ask(dialer: &Dialer, name: &Name, address: &Address) -> Result<(Welcome, Format), String> {
    match dialer.probe(address.as_str()).await {
        Ok((welcome, format)) if welcome.name == *name => Ok((welcome, format)),
        Ok((welcome, _)) => Err(format!("node {} answers at its address", welcome.name)),
        Err(problem) => Err(problem.to_string()),
    }
}

#[cfg(test)]
mod tests {
    use dsm_consistency::NodeId;
    use dsm_wire::{EndpointKeys, Host};

    use super::*;

    fn list(ids: [u64; 2]) -> Founders {
        Founders(
            [("a".parse().unwrap(), NodeId(ids[0])), ("b".parse().unwrap(), NodeId(ids[1]))].into(),
        )
    }

    /// Node a, with id 1, hears from node b, with id 2.
    fn step(mine: Option<Founders>, theirs: Option<Founders>) -> Step {
        let keys = EndpointKeys::generate(&Host::real());
        let me = Identity {
            node: NodeId(1),
            name: "a".parse().unwrap(),
            keys,
            founders: mine,
            format: Format::V1,
            cluster: None,
        };
        let other = Welcome {
            name: "b".parse().unwrap(),
            node: NodeId(2),
            founders: theirs,
            cluster: None,
            members: vec![],
        };
        decide(&me, &[(other.name.clone(), Ok(other))].into())
    }

    #[test]
    fn the_cluster_forms_only_when_all_have_accepted_the_same_list() {
        let both = list([1, 2]);
        assert_eq!(step(None, None), Step::Accept(both.clone()));
        assert!(matches!(step(Some(both.clone()), None), Step::Wait(_)));
        assert_eq!(step(Some(both.clone()), Some(both.clone())), Step::Join(both));
    }

    #[test]
    fn a_wiped_node_neither_joins_nor_is_accepted() {
        assert!(matches!(step(None, Some(list([9, 2]))), Step::Stuck(_)));
        assert!(matches!(step(Some(list([1, 9])), None), Step::Stuck(_)));
    }
}
