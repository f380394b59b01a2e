//! Taking a backup. With data groups, the client has their leaders agree on one instant, and joins their parts.

use std::collections::VecDeque;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::{FencingToken, Format, GroupId};
use dsm_wire::backup::Item;
use dsm_wire::groups::Cut;
use dsm_wire::{Failure, Inbox, StreamKind};
use futures::future::{BoxFuture, try_join_all};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use tokio::time::Instant;

use crate::core::Core;
use crate::net::{Deadline, Link, Nodes};
use crate::{Client, Error, Result};

/// How often the groups try to agree on an instant.
const MAX_ATTEMPTS: usize = 8;
/// An attempt holds up the writes of every group. So the pause after it is this many times as long, and then some.
const REST_FACTOR: u32 = 4;
const RETRY_DELAY: Duration = Duration::from_millis(150);

/// One group's items.
#[derive(Debug)]
struct Part {
    group: GroupId,
    items: Inbox<Result<Item, Failure>>,
}

/// A backup that the nodes are streaming.
#[derive(Debug)]
pub struct Backup {
    /// What comes before any part's next item.
    ready: VecDeque<Item>,
    /// The group of the last item.
    group: GroupId,
    /// All are read at once. To its node, a part that waited for its turn would look too slow for the writes.
    parts: FuturesUnordered<BoxFuture<'static, (Result<Item>, Part)>>,
}

fn broke_off(cause: impl Display) -> Error {
    Error::unanswered(false, format!("the backup broke off ({cause}); take it again"))
}

impl Part {
    fn into_next(mut self) -> BoxFuture<'static, (Result<Item>, Self)> {
        async move { (self.next().await, self) }.boxed()
    }

    async fn next(&mut self) -> Result<Item> {
        match self.items.next().await.map_err(broke_off)? {
            Ok(item) => Ok(item),
            Err(denial @ Failure::Forbidden(_)) => {
                Err(Error::Denied { message: denial.to_string() })
            }
            Err(failure) => Err(broke_off(failure)),
        }
    }
}

impl Backup {
    /// Starts a backup of every region. It needs an admin's certificate.
    pub async fn start(client: &Client) -> Result<Self> {
        let start = client.call(|core| async move {
            for _ in 0..MAX_ATTEMPTS {
                let deadline = Deadline::after(core.timeout);
                core.home_log().catch_up(deadline).await?;
                let regions = core.directory.home.catalog.groups(deadline).await?.regions;
                if regions.is_empty() {
                    return Self::of_home(&core, deadline).await;
                }
                let in_use =
                    regions.into_iter().filter(|&(_, count)| count > 0).map(|(group, _)| group);
                let groups: Vec<GroupId> = [GroupId::HOME].into_iter().chain(in_use).collect();
                let leaders =
                    try_join_all(groups.iter().map(|&id| leader_of(&core, id, deadline))).await?;
                let began = Instant::now();
                if let Some(parts) =
                    deadline.within(cut(&groups, &leaders)).await.transpose()?.flatten()
                {
                    return Self::join(parts).await;
                }
                tokio::time::sleep(RETRY_DELAY + began.elapsed() * REST_FACTOR).await;
            }
            Err(broke_off(
                "the groups' leaders kept changing, or were too slow to agree on an instant",
            ))
        });
        start.await
    }

    async fn of_home(core: &Core, deadline: Deadline) -> Result<Self> {
        let connection = core.home_log().connection(deadline).await?;
        let opened = dsm_wire::open_stream(&connection, &StreamKind::Backup).await;
        let (_, items) = opened.map_err(|error| Error::unanswered(false, error))?;
        Ok(Self::new(VecDeque::new(), vec![Part { group: GroupId::HOME, items }]))
    }

    fn new(ready: VecDeque<Item>, parts: Vec<Part>) -> Self {
        Self {
            ready,
            group: GroupId::HOME,
            parts: parts.into_iter().map(Part::into_next).collect(),
        }
    }

    /// Makes one head of those of all parts.
    async fn join(mut parts: Vec<Part>) -> Result<Self> {
        let mut total_bytes = 0;
        let mut highest_token = FencingToken(0);
        for part in &mut parts {
            loop {
                if let Item::Head { bytes, last_token } = part.next().await? {
                    total_bytes += bytes;
                    highest_token = highest_token.max(last_token);
                    break;
                }
            }
        }
        let head = Item::Head { bytes: total_bytes, last_token: highest_token };
        Ok(Self::new([Item::Format(Format::V2), head].into(), parts))
    }

    /// The next item. The last is [`Item::End`]. After an error the backup is of no use.
    pub async fn next(&mut self) -> Result<Item> {
        if let Some(item) = self.ready.pop_front() {
            return Ok(item);
        }
        while let Some((item, part)) = self.parts.next().await {
            let (item, group) = (item?, part.group);
            if item == Item::End {
                continue;
            }
            self.parts.push(part.into_next());
            if group == self.group {
                return Ok(item);
            }
            self.group = group;
            self.ready.push_back(item);
            return Ok(Item::Group(group));
        }
        Ok(Item::End)
    }
}

async fn leader_of(core: &Core, id: GroupId, deadline: Deadline) -> Result<Arc<Link>> {
    let links = core.directory.group(id).links.clone();
    let leader = |nodes: &Nodes| {
        let leaders = nodes.linked().filter(|(_, link, view)| view.leader == Some(link.id));
        leaders.max_by_key(|(_, _, view)| view.term).map(|(_, link, _)| link.clone())
    };
    links.wait(deadline, leader).await.ok_or_else(|| {
        let nodes = links.nodes.borrow().describe();
        Error::unanswered(
            false,
            format!("a backup needs every group, and group {id} has no leader in reach ({nodes})"),
        )
    })
}

/// Makes one attempt at a [`Cut`]. `None` if a leader has changed or has not waited, or another group has regions
/// by now.
async fn cut(groups: &[GroupId], leaders: &[Arc<Link>]) -> Result<Option<Vec<Part>>> {
    let mut streams = Vec::new();
    for leader in leaders {
        let Ok(stream) = dsm_wire::open_stream(&leader.connection, &StreamKind::GroupBackup).await
        else {
            return Ok(None);
        };
        streams.push(stream);
    }
    for (_, inbox) in &mut streams {
        match inbox.next().await {
            Ok(Ok(Cut::Held(in_use))) if in_use.iter().all(|group| groups.contains(group)) => {}
            Ok(Err(denial @ Failure::Forbidden(_))) => {
                return Err(Error::Denied { message: denial.to_string() });
            }
            _ => return Ok(None),
        }
    }
    for (outbox, _) in &streams {
        outbox.send(&Cut::Confirm);
    }
    let mut parts = Vec::new();
    for (&group, (_, mut inbox)) in groups.iter().zip(streams) {
        if !matches!(inbox.next().await, Ok(Ok(Cut::Confirmed))) {
            return Ok(None);
        }
        parts.push(Part { group, items: inbox.cast() });
    }
    Ok(Some(parts))
}
