//! Which stream keeps each region's cached pages current, and what the cache has yet to tell it.
//!
//! A node keeps current every page that it has sent, until it invalidates the page or the client
//! *unsubscribes*. So whenever the cache evicts or demotes such a page, it queues an unsubscribe.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};

use dsm_consistency::{Engine, GroupId, PageNumber, RegionId, RegionInfo};
use dsm_wire::{Channel, Request};

use super::split_key;

/// The stream that keeps some pages current.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Feed {
    Log(GroupId),
    Gossip(RegionId),
}

impl Feed {
    pub(super) fn group(self) -> GroupId {
        match self {
            Self::Log(group) => group,
            Self::Gossip(region) => region.group(),
        }
    }
}

/// How a region's pages are kept current.
#[derive(Clone, Copy, Debug)]
pub(super) struct Source {
    pub(super) feed: Feed,
    leased: bool,
    /// See [`Cache::is_withheld`](super::Cache::is_withheld).
    is_withheld: bool,
}

impl Source {
    pub(super) fn is_leased_by(&self, group: GroupId) -> bool {
        self.leased && self.feed == Feed::Log(group)
    }
}

#[derive(Debug, Default)]
pub(super) struct Feeds {
    sources: BTreeMap<RegionId, Source>,
    /// The stream of each feed that has sent pages.
    channels: BTreeMap<Feed, Weak<Channel>>,
    /// Pages that were dropped, and that their node is still keeping current.
    unsubscribes: BTreeMap<RegionId, BTreeSet<PageNumber>>,
}

impl Feeds {
    pub(super) fn register(&mut self, region: &RegionInfo) {
        let feed = match Engine::of(region.spec.model) {
            Engine::Gossip => Feed::Gossip(region.id),
            // No page of a quorum region is ever sent, so its feed does not matter.
            Engine::Log | Engine::Quorum => Feed::Log(region.id.group()),
        };
        let source = Source { feed, leased: region.is_leased(), is_withheld: false };
        self.sources.entry(region.id).or_insert(source);
    }

    /// The regions whose source is one of those wanted.
    pub(super) fn regions(
        &self,
        is_wanted: impl Fn(&Source) -> bool,
    ) -> impl Iterator<Item = RegionId> {
        self.sources.iter().filter(move |(_, source)| is_wanted(source)).map(|(&region, _)| region)
    }

    pub(super) fn is_leased(&self, region: RegionId) -> bool {
        self.sources.get(&region).is_some_and(|source| source.leased)
    }

    pub(super) fn is_withheld(&self, region: RegionId) -> bool {
        self.sources.get(&region).is_some_and(|source| source.is_withheld)
    }

    pub(super) fn set_withheld(&mut self, region: RegionId, is_withheld: bool) {
        if let Some(source) = self.sources.get_mut(&region) {
            source.is_withheld = is_withheld;
        }
    }

    pub(super) fn set_channel(&mut self, feed: Feed, channel: &Arc<Channel>) {
        self.channels.insert(feed, Arc::downgrade(channel));
    }

    pub(super) fn remove_channel(&mut self, feed: Feed) {
        self.channels.remove(&feed);
    }

    pub(super) fn unsubscribe(&mut self, key: u64) {
        let (region, page) = split_key(key);
        self.unsubscribes.entry(region).or_default().insert(page);
    }

    /// Tells every node of the pages that it need not keep current any more.
    pub(super) fn send_unsubscribes(&mut self) {
        let sources = self.unsubscribes.keys().filter_map(|region| self.sources.get(region));
        let feeds: BTreeSet<Feed> = sources.map(|source| source.feed).collect();
        for feed in feeds {
            if let Some(channel) = self.channels.get(&feed).and_then(Weak::upgrade) {
                for request in self.take_unsubscribes(feed) {
                    channel.tell(&request);
                }
            }
        }
    }

    /// Takes the queued unsubscribes that belong on one feed.
    pub(super) fn take_unsubscribes(&mut self, feed: Feed) -> impl Iterator<Item = Request> {
        let sources = &self.sources;
        let own = self.unsubscribes.extract_if(.., move |region, _| {
            sources.get(region).map_or(region.group() == feed.group(), |source| source.feed == feed)
        });
        own.map(|(region, pages)| Request::Unsubscribe {
            region,
            pages: pages.into_iter().collect(),
        })
    }
}
