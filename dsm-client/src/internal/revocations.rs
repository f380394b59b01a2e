//! Revoking holders, and listing those that are revoked. Both need an admin's certificate.

use std::collections::BTreeSet;
use std::time::Duration;

use dsm_consistency::Name;
use dsm_consistency::log::Command;
use dsm_wire::{Reply, Request};
use futures::future::join_all;

use crate::core::Core;
use crate::engine::log::Fault;
use crate::net::{Deadline, StreamClass};
use crate::{Client, Error, Result};

const POLL: Duration = Duration::from_millis(20);
/// How long a member that is out of reach is waited for.
const ABSENCE: Duration = Duration::from_secs(1);

/// Shuts out every certificate of these holders, for good. It is safe to repeat.
///
/// The leader answers once a majority has the entry, but each node judges its own callers. So this waits for the
/// others too, and returns the members that have not confirmed it in time.
pub async fn revoke(client: &Client, holders: BTreeSet<Name>) -> Result<Vec<Name>> {
    let request = Request::Propose(Command::Revoke(holders.iter().cloned().collect()));
    let revoke = client.call(|core| async move {
        let deadline = Deadline::after(core.timeout);
        core.home_log().submit(request, deadline).await.map_err(Fault::into_error)?;
        let members = core.links.nodes.borrow().members().to_vec();
        let names: BTreeSet<Name> = members.into_iter().map(|member| member.name).collect();
        let deadline = Deadline::after(core.timeout);
        let confirm = |name| deadline.within(confirm(&core, name, &holders));
        let confirmed = join_all(names.iter().map(confirm)).await;
        let unconfirmed = names.iter().zip(confirmed).filter(|(_, it)| it.flatten().is_none());
        Ok(unconfirmed.map(|(name, _)| name.clone()).collect())
    });
    revoke.await
}

/// Waits until a node has revoked the holders, durably. `None` if it is out of reach.
async fn confirm(core: &Core, node: &Name, holders: &BTreeSet<Name>) -> Option<()> {
    loop {
        let link =
            core.links.wait(Deadline::after(ABSENCE), |nodes| nodes.0.get(node)?.link.clone());
        let reply = link.await?.channel(StreamClass::Main).call(&Request::Revoked);
        if matches!(reply.await, Ok(Ok(Reply::Revoked(known))) if known.is_superset(holders)) {
            return Some(());
        }
        tokio::time::sleep(POLL).await;
    }
}

/// The holders that have been revoked, as of the latest commit. A node of format 1 has none.
pub async fn revoked(client: &Client) -> Result<BTreeSet<Name>> {
    let list = client.call(|core| async move {
        let deadline = Deadline::after(core.timeout);
        core.home_log().catch_up(deadline).await?;
        match core.home_log().ask(Request::Revoked, deadline).await {
            Ok(Reply::Revoked(holders)) => Ok(holders),
            Ok(_) => Err(Error::unexpected()),
            Err(Error::Unsupported { .. }) => Ok(BTreeSet::new()),
            Err(error) => Err(error),
        }
    });
    list.await
}
