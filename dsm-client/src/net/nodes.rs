//! What the client knows of the nodes of one group.

use std::collections::BTreeMap;
use std::sync::Arc;

use dsm_consistency::{Name, NodeId};
use dsm_wire::{Channel, DialError, Member, View};
use quinn::Connection;

use super::StreamClass;
use crate::Error;

/// A live connection to a member.
#[derive(Debug)]
pub(crate) struct Link {
    pub(crate) id: NodeId,
    pub(crate) connection: Connection,
    pub(super) control: Arc<Channel>,
    pub(super) bulk: Arc<Channel>,
}

impl Link {
    pub(crate) fn channel(&self, class: StreamClass) -> &Arc<Channel> {
        match class {
            StreamClass::Main => &self.control,
            StreamClass::Bulk => &self.bulk,
        }
    }
}

/// What the client knows of one node.
#[derive(Debug, Default)]
pub(crate) struct Node {
    pub(crate) address: String,
    pub(crate) link: Option<Arc<Link>>,
    /// Its last view, which outlives the link.
    pub(crate) view: View,
    /// Why there is no link. Absent until the first attempt has ended.
    pub(crate) problem: Option<DialError>,
}

#[derive(Debug, Default)]
pub(crate) struct Nodes(pub(crate) BTreeMap<Name, Node>);

impl Nodes {
    pub(crate) fn linked(&self) -> impl Iterator<Item = (&Name, &Arc<Link>, &View)> {
        self.0.iter().filter_map(|(name, node)| Some((name, node.link.as_ref()?, &node.view)))
    }

    /// The node with the latest view, among those in reach if there are any.
    pub(super) fn best_informed(&self) -> Option<&Node> {
        let rank = |node: &&Node| {
            let leads = node.link.as_ref().is_some_and(|link| node.view.leader == Some(link.id));
            (node.link.is_some(), node.view.term, node.view.since, leads)
        };
        self.0.values().max_by_key(rank)
    }

    /// The members, according to the best informed node that is in reach.
    pub(crate) fn members(&self) -> &[Member] {
        self.best_informed().map_or(&[], |node| &node.view.members)
    }

    /// Whether a node that is in reach, and up to date with a leader, has no member of this name.
    pub(super) fn rules_out(&self, name: &Name) -> bool {
        self.best_informed().is_some_and(|Node { link, view, .. }| {
            link.is_some() && view.leader.is_some() && Member::named(&view.members, name).is_none()
        })
    }

    /// Whether another cluster has taken this one's place, as after a restore.
    ///
    /// One address can pass to a stranger while the cluster lives on. But with no member in reach, and
    /// strangers at the addresses of most voters, the cluster could not elect a leader there again.
    pub(crate) fn are_replaced(&self) -> bool {
        let voters = || self.members().iter().filter(|member| member.voter);
        let is_taken = |voter: &&Member| {
            let problem = self.0.get(&voter.name).and_then(|node| node.problem.as_ref());
            matches!(problem, Some(DialError::OtherCluster(_)))
        };
        self.linked().next().is_none() && 2 * voters().filter(is_taken).count() > voters().count()
    }

    /// The error of a client whose certificate has been revoked. That is never undone, so one node's word is enough.
    pub(crate) fn revocation(&self) -> Option<Error> {
        self.0.values().find_map(|node| match &node.problem {
            Some(DialError::Revoked(why)) => Some(Error::Denied { message: why.clone() }),
            _ => None,
        })
    }

    /// Says which nodes are out of reach, and why.
    pub(crate) fn describe(&self) -> String {
        let describe = |(name, node): (&Name, &Node)| {
            let state = match (&node.link, &node.problem) {
                (Some(_), _) if node.view.leader.is_some() => "connected".to_owned(),
                (Some(_), _) => "connected, knows no leader".to_owned(),
                (None, problem) => problem.as_ref().unwrap_or(&DialError::Silent).to_string(),
            };
            format!("{} at {}: {state}", name.as_str(), node.address)
        };
        self.0.iter().map(describe).collect::<Vec<String>>().join("; ")
    }
}
