//! For dsm's own crates only. Nothing here is part of the public interface, and any of it may change in
//! any release.

mod backup;
pub mod bindings;
pub mod faults;
pub mod groups;
mod revocations;

use std::sync::Arc;
use std::time::Duration;

pub use backup::Backup;
use dsm_consistency::group::Placement;
use dsm_consistency::log::{Command, Operation, Outcome};
use dsm_consistency::object::{Edit, Job, Kind, Lifetime, Portable, Transaction};
use dsm_consistency::{FencingToken, Name, SessionId};
use dsm_wire::backup::Object;
use dsm_wire::{Host, Member, MemberChange, MemberRefusal, Reply, Request};

pub use self::revocations::{revoke, revoked};
use crate::catalog::Intent;
pub use crate::catalog::Usage;
use crate::engine::log::{Fault, results_of};
use crate::handle::Handle;
use crate::net::{Deadline, Nodes, StreamClass};
use crate::runtime::{Runtime, Thread};
pub use crate::status::Report;
use crate::{Client, Config, Error, NodeStatus, Region, RegionInfo, Result, status};

/// Connects through the given seams, and does all I/O on the caller's tokio runtime.
pub async fn connect(config: Config, host: Host) -> Result<Client> {
    Client::connect_on(config, host, Runtime::current()).await
}

/// Connects on a thread that no other client shares, as one in a program of its own would.
pub async fn connect_apart(config: Config) -> Result<Client> {
    Client::connect_on(config, Host::real(), Runtime::on(Thread::start()?)).await
}

/// Has the cluster begin a change of membership, and waits until it is complete. It needs an admin's
/// certificate. `progress` is told of each new step.
///
/// It waits as long as the cluster has a leader. Once begun, the change goes on whatever becomes of
/// this call, and asking for the same change again only waits for it.
pub async fn change_members(
    client: &Client,
    change: MemberChange,
    mut progress: impl FnMut(&str),
) -> Result<()> {
    if let MemberChange::Remove { name } = &change
        && !members(client).await?.iter().any(|member| member.name == *name)
    {
        return Err(Error::invalid(MemberRefusal::Unknown { name: name.clone() }));
    }
    let newcomer = match &change {
        MemberChange::Add { name, .. } | MemberChange::Replace { name, .. } => Some(name.clone()),
        MemberChange::Remove { .. } => None,
    };
    let mut change = Some(change);
    let mut last = None;
    loop {
        let is_begun = change.is_none();
        let request = Request::Members(change.take());
        let asked = client.call(|core| async move {
            if is_begun {
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
            let deadline = Deadline::after(core.timeout);
            core.home_log().submit(request, deadline).await.map_err(Fault::into_error)
        });
        let step = match asked.await {
            Ok(Reply::Pending(Some(step))) => step,
            // The leader does not wait for a replica, which may not even know yet that it is one.
            Ok(Reply::Pending(None)) => match &newcomer {
                Some(name) if is_joining(client, name).await? => {
                    format!("waiting for node {name} to serve")
                }
                _ => return Ok(()),
            },
            Ok(_) => return Err(Error::unexpected()),
            Err(error) => {
                return Err(if is_begun { Error::unanswered(true, error.cause()) } else { error });
            }
        };
        if last.as_ref() != Some(&step) {
            progress(last.insert(step));
        }
    }
}

/// Whether a member has yet to serve. It fails if the member stays out of reach for the timeout.
async fn is_joining(client: &Client, name: &Name) -> Result<bool> {
    let name = name.clone();
    let is_joining = client.call(|core| async move {
        let is_linked_or_gone = |nodes: &Nodes| {
            // By id, because the node that it replaces has the same name.
            let Some(member) = Member::named(nodes.members(), &name) else { return Some(false) };
            nodes.linked().any(|(_, link, _)| link.id == member.id).then_some(true)
        };
        let is_listed = core.links.wait(Deadline::after(core.timeout), is_linked_or_gone).await.ok_or_else(|| {
            let cause = format!("node {name} is a member now, but does not answer; see that it runs and can be reached from here, and ask again");
            Error::unanswered(true, cause)
        })?;
        let serves = |node: &NodeStatus| node.name == name.as_str() && node.ready;
        Ok(is_listed && !status::of_members(&core.links, core.timeout).await.iter().any(serves))
    });
    is_joining.await
}

/// The members, as of the latest commit.
pub async fn members(client: &Client) -> Result<Vec<Member>> {
    client
        .call(|core| async move { core.home_log().catch_up(Deadline::after(core.timeout)).await })
        .await?;
    let status = client.call(|core| async move {
        core.home_log().ask(Request::Status, Deadline::after(core.timeout)).await
    });
    match status.await? {
        Reply::Status(status) => Ok(status.view.members),
        _ => Err(Error::unexpected()),
    }
}

/// Each node's own description of itself; `None` for one that does not answer.
pub async fn node_reports(client: &Client) -> Result<Vec<(Name, Option<Report>)>> {
    client.call(|core| async move { Ok(status::reports(&core.links, core.timeout).await) }).await
}

/// Raises the cluster's format to this release's, and waits until every member has it. Returns the
/// members that did not confirm it in time. It needs an admin's certificate, and is safe to repeat.
pub async fn upgrade(client: &Client) -> Result<Vec<Name>> {
    client.call(|core| async move { crate::upgrade::run(&core).await }).await
}

/// Makes every later fencing token higher than `floor`. It needs an admin's certificate.
pub async fn raise_tokens(client: &Client, floor: FencingToken) -> Result<()> {
    let request = Request::Propose(Command::RaiseTokens(floor));
    let raise = client.call(|core| async move {
        let deadline = Deadline::after(core.timeout);
        core.home_log().submit(request, deadline).await.map_err(Fault::into_error)
    });
    raise.await.map(drop)
}

/// Logs a command that does nothing, to see what a write would meet.
pub async fn probe_write(client: &Client, timeout: Duration) -> Result<()> {
    // Sessions are numbered from 1.
    let request = Request::Propose(Command::Close { session: SessionId(0) });
    let probe = client.call(move |core| async move {
        let deadline = Deadline::after(core.timeout.min(timeout));
        core.home_log().submit(request, deadline).await.map_err(Fault::into_error)
    });
    probe.await.map(drop)
}

/// Every region in order of name, with its exact kind, and what it takes unless its group does not say.
pub async fn regions(client: &Client) -> Result<Vec<(RegionInfo, Kind, Option<Usage>)>> {
    let list = client.call(|core| async move {
        core.directory.list_with_usage(Deadline::after(core.timeout)).await
    });
    let listed = list.await?.into_iter();
    Ok(listed.map(|(it, usage)| (RegionInfo::of(&it.info, it.kind), it.kind, usage)).collect())
}

/// Opens a region of any kind. Of a map or a queue, only the locks can be used.
pub async fn open_any(client: &Client, name: &str) -> Result<Region> {
    client.region(name).finish(Intent::Open, None).await
}

/// A map or a queue that is being restored from a backup.
pub struct Restored(Arc<Handle>);

impl Restored {
    /// Creates it.
    pub async fn create(client: &Client, object: &Object, placement: Placement) -> Result<Self> {
        let mut opening = client.opening(object.name.as_str());
        opening.cached = Some(object.cached);
        opening.placement = Ok(placement);
        opening.finish_object(object.kind, Intent::Create).await.map(Self)
    }

    /// The one transaction that inserts some entries of a backup.
    pub fn edit_of(entries: Vec<Portable>) -> Edit {
        let write = |Portable { key, value, ttl }| {
            (key, Some((value, ttl.map_or(Lifetime::Permanent, Lifetime::Ttl))))
        };
        let writes = entries.into_iter().map(write).collect();
        Edit::Transaction(Transaction { conditions: Vec::new(), writes })
    }

    /// Inserts entries into the map.
    pub async fn insert(&self, entries: Vec<Portable>) -> Result<()> {
        let edits = [Self::edit_of(entries)].into();
        let outcome =
            self.call(Operation::Edit { region: self.0.info.id, edits, fence: None }).await;
        results_of(outcome, 1).swap_remove(0).map(drop)
    }

    /// Appends jobs to the queue, with the attempts that they have had.
    pub async fn push(&self, jobs: Vec<Job>) -> Result<()> {
        self.call(Operation::Push { region: self.0.info.id, jobs }).await.map(drop)
    }

    async fn call(&self, operation: Operation) -> Result<Outcome> {
        let call = self.0.call(|this| async move {
            this.log().call(operation, StreamClass::Bulk, this.deadline()).await
        });
        call.await
    }
}
