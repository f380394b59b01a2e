//! Listing and changing the data groups.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::group::{Placement, Quota};
use dsm_consistency::{GroupId, Name};
use dsm_wire::groups::{GroupChange, Groups, Hosting};
use dsm_wire::{Member, Reply, Request};
use futures::future::join_all;

use crate::engine::log::Fault;
use crate::net::broadcast::STRAGGLER_TIMEOUT;
use crate::net::{Deadline, Link, Links, StreamClass};
use crate::{Client, Error, RegionBuilder, Result};

const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// How one data group is doing.
#[derive(Clone, Debug)]
pub struct GroupStatus {
    /// Its id.
    pub id: GroupId,
    /// Names the request that added it.
    pub request: u64,
    /// The nodes that it is meant to run on, in order of name.
    pub nodes: Vec<Name>,
    /// The nodes that it has yet to leave.
    pub leaving: Vec<Name>,
    /// Those of `nodes` that do not serve it.
    pub unready: Vec<Name>,
    /// The node that leads it.
    pub leader: Option<Name>,
    /// How many regions it has.
    pub regions: u64,
    /// The most memory that they take on any node.
    pub resident_bytes: u64,
    /// Its memory limit.
    pub quota: Quota,
}

/// The data groups, and what concerns all of them.
#[derive(Clone, Debug, Default)]
pub struct Overview {
    /// In order of id.
    pub groups: Vec<GroupStatus>,
    /// The memory limit of the home group, while there are data groups.
    pub home_quota: Option<u64>,
    /// The most clients of format 1 that any node has.
    pub old_clients: u64,
}

/// Has a builder create its region there.
pub fn place(mut builder: RegionBuilder, placement: Placement) -> RegionBuilder {
    builder.opening.placement = Ok(placement);
    builder
}

/// Asks every node in reach. It needs no leader.
pub async fn overview(client: &Client) -> Result<Overview> {
    client.call(|core| async move { Ok(survey(&core.links, core.timeout).await) }).await
}

async fn survey(links: &Links, timeout: Duration) -> Overview {
    let deadline = Deadline::after(timeout.min(STRAGGLER_TIMEOUT));
    let members = links.nodes.borrow().members().to_vec();
    let link_to = |member: &Member| {
        let name = member.name.clone();
        async move {
            Some((links.wait(deadline, |nodes| nodes.0.get(&name)?.link.clone()).await?, name))
        }
    };
    let ask = |link: Arc<Link>, request| async move {
        let deadline = Deadline::after(deadline.timeout);
        deadline.within(link.channel(StreamClass::Main).call(&request)).await?.ok()?.ok()
    };
    let answers = members.iter().map(|member| async move {
        let (link, name) = link_to(member).await?;
        match futures::join!(ask(link.clone(), Request::Groups), ask(link, Request::Hosting)) {
            (Some(Reply::Groups(groups)), Some(Reply::Hosting(hosting))) => {
                Some((groups, (name, hosting)))
            }
            _ => None,
        }
    });
    let (copies, hostings): (Vec<Groups>, BTreeMap<Name, Hosting>) =
        join_all(answers).await.into_iter().flatten().unzip();
    let latest = copies.into_iter().max_by_key(|groups| groups.applied);
    describe(&latest.unwrap_or_default(), &members, &hostings)
}

fn describe(groups: &Groups, members: &[Member], hostings: &BTreeMap<Name, Hosting>) -> Overview {
    let mut statuses = Vec::new();
    for (&id, group) in &groups.table.groups {
        let hosts = |is_leaving| {
            let is_host = move |it: &&Member| {
                group.host(it.id).is_some_and(|host| host.is_leaving == is_leaving)
            };
            members.iter().filter(is_host).map(|member| member.name.clone())
        };
        let replicas =
            || hostings.iter().filter_map(|(name, it)| Some((name, it.replicas.get(&id)?)));
        let serves = |node: &Name| {
            replicas().any(|(name, it)| name == node && it.health.why_not_ready.is_none())
        };
        let leader = replicas().filter(|(_, it)| it.leads()).max_by_key(|(_, it)| it.view.term);
        statuses.push(GroupStatus {
            id,
            request: group.request,
            nodes: hosts(false).collect(),
            leaving: hosts(true).collect(),
            unready: hosts(false).filter(|node| !serves(node)).collect(),
            leader: leader.map(|(name, _)| name.clone()),
            regions: groups.regions.get(&id).copied().unwrap_or(0),
            resident_bytes: replicas()
                .map(|(_, it)| it.resident_bytes)
                .max()
                .unwrap_or(group.used_bytes),
            quota: group.quota,
        });
    }
    let old_clients = hostings.values().map(|hosting| hosting.old_clients).max().unwrap_or(0);
    Overview { groups: statuses, home_quota: groups.table.home_quota, old_clients }
}

/// Has the cluster begin a change, and waits until it is complete. It needs an admin's certificate. `progress` is
/// told of each new step.
///
/// It waits as long as the home group has a leader. Once begun, a change goes on whatever becomes of this call,
/// except that balancing stops after the moves that are under way.
pub async fn change(
    client: &Client,
    change: GroupChange,
    mut progress: impl FnMut(&str),
) -> Result<()> {
    let mut last: Option<String> = None;
    loop {
        let is_begun = last.is_some();
        let request = Request::Regroup(change.clone());
        let asked = client.call(|core| async move {
            if is_begun {
                tokio::time::sleep(POLL_INTERVAL).await;
            }
            core.home_log()
                .submit(request, Deadline::after(core.timeout))
                .await
                .map_err(Fault::into_error)
        });
        match asked.await {
            Ok(Reply::Pending(None)) => return Ok(()),
            Ok(Reply::Pending(Some(step))) if last.as_ref() == Some(&step) => {}
            Ok(Reply::Pending(Some(step))) => progress(last.insert(step)),
            Ok(_) => return Err(Error::unexpected()),
            Err(error) if is_begun => return Err(error.after("the change was begun")),
            Err(error) => return Err(error),
        }
    }
}
