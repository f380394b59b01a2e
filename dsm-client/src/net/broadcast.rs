//! Requests that go to every node in reach. They need no leader.

use std::time::Duration;

use dsm_consistency::{Name, RegionInfo};
use dsm_wire::{Reply, Request};
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use futures::{Stream, StreamExt};

use super::{Deadline, Links, StreamClass};

/// When all nodes are asked, how long to wait for one that is connected but silent.
pub(crate) const STRAGGLER_TIMEOUT: Duration = Duration::from_secs(1);

/// Sends a request to each node in reach, and waits until all but the stragglers have answered.
pub(crate) async fn await_all(links: &Links, request: &Request) {
    let mut replies = Vec::new();
    for (_, link, _) in links.nodes.borrow().linked() {
        replies.push(link.channel(StreamClass::Main).call(request));
    }
    Deadline::after(STRAGGLER_TIMEOUT).within(join_all(replies)).await;
}

/// Sends a request to each node in reach that the client may talk through, and gives the successful replies as they arrive.
pub(crate) fn ask_each(links: &Links, request: &Request) -> impl Stream<Item = Reply> + use<> {
    let nodes = links.nodes.borrow();
    let allowed = nodes.linked().filter(|(node, ..)| links.affinity.allows(node));
    let replies: FuturesUnordered<_> =
        allowed.map(|(_, link, _)| link.channel(StreamClass::Main).call(request)).collect();
    replies.filter_map(|reply| std::future::ready(reply.ok().and_then(Result::ok)))
}

/// Looks a region up in each node's own copy of the catalog, which may be out of date. Returns the
/// first entry to arrive that `is_acceptable`.
pub(crate) async fn find_region(
    links: &Links,
    name: &Name,
    is_acceptable: impl Fn(&RegionInfo) -> bool,
) -> Option<RegionInfo> {
    let mut replies = ask_each(links, &Request::Find(name.clone()));
    while let Some(reply) = replies.next().await {
        if let Reply::Regions(found) = reply
            && let Some(info) = found.into_iter().next_back()
            && is_acceptable(&info)
        {
            return Some(info);
        }
    }
    None
}
