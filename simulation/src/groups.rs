//! The data groups of a run, and what the administrator does to them.

use dsm_client::internal::groups::{change, overview};
use dsm_client::internal::members;
use dsm_client::{Client, Error, Result};
use dsm_consistency::GroupId;
use dsm_consistency::group::Placement;
use dsm_wire::Entropy;
use dsm_wire::groups::{GroupChange, NewGroups};

use crate::chance::Chance;
use crate::coverage::Seen;
use crate::trace::Trace;

/// The groups that are added before any client starts, and that are never removed.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Groups {
    pub(crate) count: u8,
    /// That of every group, those that are added later too.
    pub(crate) replicas: u8,
}

impl Groups {
    /// Mostly the data group whose `turn` it is, and now and then the home group or the cluster's own choice.
    pub(crate) fn draw_placement(self, turn: usize, chance: &Chance) -> Placement {
        if self.count == 0 {
            return Placement::Anywhere;
        }
        match chance.within(0..10) {
            0 => Placement::Anywhere,
            1 => Placement::In(GroupId::HOME),
            _ => Placement::In(GroupId(1 + turn as u8 % self.count)),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Regrouping {
    /// So many groups are added.
    Add(u8),
    /// A replica moves to another node, and half of the time back again.
    Move,
    Balance,
    /// A group is added, and then removed unless it has regions by then.
    Visit,
}

/// A [`Regrouping`] that is attempted until it is complete.
pub(crate) struct Errand {
    regrouping: Regrouping,
    new: NewGroups,
    chance: Chance,
}

impl Errand {
    pub(crate) fn new(regrouping: Regrouping, groups: Groups, chance: Chance) -> Self {
        let count = if let Regrouping::Add(count) = regrouping { count } else { 1 };
        let new = NewGroups {
            request: chance.draw(),
            count,
            replicas: groups.replicas,
            nodes: Vec::new(),
            quota: None,
        };
        Self { regrouping, new, chance }
    }

    pub(crate) async fn attempt(&self, client: &Client, trace: &Trace) -> Result<()> {
        let ask = async |asked: GroupChange, seen: Seen| {
            trace.note(format_args!("{asked:?}"));
            change(client, asked, |step| trace.note(step)).await.map(|()| trace.count(seen))
        };
        match self.regrouping {
            Regrouping::Add(_) => {
                ask(GroupChange::Add(self.new.clone()), Seen::GroupAddition).await
            }
            Regrouping::Balance => ask(GroupChange::Balance, Seen::GroupBalance).await,
            Regrouping::Move => {
                for step in self.draw_moves(client).await? {
                    ask(step, Seen::GroupMove).await?;
                }
                Ok(())
            }
            Regrouping::Visit => {
                ask(GroupChange::Add(self.new.clone()), Seen::GroupAddition).await?;
                let Some(group) = self.find_added(client).await? else { return Ok(()) };
                match ask(GroupChange::Remove { group, is_forced: false }, Seen::GroupRemoval).await
                {
                    Err(Error::InvalidInput { .. }) => Ok(()),
                    removed => removed,
                }
            }
        }
    }

    /// `None` if no node in reach has heard of it.
    async fn find_added(&self, client: &Client) -> Result<Option<GroupId>> {
        let groups = overview(client).await?.groups;
        Ok(groups.iter().find(|group| group.request == self.new.request).map(|group| group.id))
    }

    /// Each attempt draws afresh, so moves may pile up while faults keep them from finishing.
    async fn draw_moves(&self, client: &Client) -> Result<Vec<GroupChange>> {
        let members = members(client).await?;
        let mut moves = Vec::new();
        for group in overview(client).await?.groups {
            let is_host = |name| group.nodes.contains(name) || group.leaving.contains(name);
            for to in members.iter().map(|member| &member.name).filter(|&name| !is_host(name)) {
                moves.extend(group.nodes.iter().map(|from| (group.id, from.clone(), to.clone())));
            }
        }
        if moves.is_empty() {
            return Ok(Vec::new());
        }
        let (group, from, to) = self.chance.pick(&moves);
        let back = GroupChange::Move { group, from: to.clone(), to: from.clone() };
        let back = self.chance.percent(50).then_some(back);
        Ok([GroupChange::Move { group, from, to }].into_iter().chain(back).collect())
    }
}
