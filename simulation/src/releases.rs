//! Which release each machine runs.
//!
//! This code stands in for release 1 when it is limited to format 1: it then offers only that
//! protocol, and refuses a directory of a later format. An operator who installs either release at
//! each restart tries every order of upgrades and rollbacks.

use dsm_consistency::Format;

use crate::chance::Chance;
use crate::world::MachineId;

/// The node that keeps the old release while one must.
const LAGGARD: MachineId = MachineId::Node(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Releases {
    /// Every machine runs the latest, so the cluster starts at the latest format.
    Latest,
    /// Machines go back and forth, and nobody asks for an upgrade.
    Mixed,
    /// The same, but one node never leaves the old release, so an upgrade must be refused.
    Blocked,
    /// The same until an upgrade is asked for. Nodes may still go back while it is under way.
    Upgraded,
}

impl Releases {
    pub(crate) fn draw(chance: &Chance) -> Self {
        match chance.within(0..100) {
            0..70 => Self::Latest,
            70..80 => Self::Mixed,
            80..85 => Self::Blocked,
            _ => Self::Upgraded,
        }
    }

    /// The format that the cluster must have at the end.
    pub(crate) fn final_format(self) -> Format {
        match self {
            Self::Latest | Self::Upgraded => Format::LATEST,
            Self::Mixed | Self::Blocked => Format::V1,
        }
    }
}

/// Picks the release of each program that starts.
pub(crate) struct Installer {
    releases: Releases,
    is_upgrade_asked: bool,
    /// A node that gets the old release at its next start.
    rolled_back: Option<MachineId>,
    chance: Chance,
}

impl Installer {
    pub(crate) fn new(releases: Releases, chance: Chance) -> Self {
        Self { releases, is_upgrade_asked: false, rolled_back: None, chance }
    }

    pub(crate) fn handle_upgrade_asked(&mut self) {
        self.is_upgrade_asked = true;
    }

    pub(crate) fn roll_back(&mut self, node: MachineId) {
        self.rolled_back = Some(node);
    }

    /// Whether a node may find that its directory is too new for the old release.
    pub(crate) fn may_have_marked(&self) -> bool {
        self.is_upgrade_asked && self.releases == Releases::Upgraded
    }

    /// Whether to restart, now, a node that runs the old release.
    pub(crate) fn rolls_forward(&self) -> bool {
        self.may_have_marked() && self.chance.percent(3)
    }

    /// The latest format of the release that a machine starts with. Clients may run either at any time.
    pub(crate) fn pick(&mut self, id: MachineId, has_formed: bool, is_stormy: bool) -> Format {
        if self.rolled_back == Some(id) {
            self.rolled_back = None;
            return Format::V1;
        }
        let is_old = match self.releases {
            Releases::Latest => false,
            Releases::Blocked if id == LAGGARD => true,
            // One old founder is enough for a cluster to start at the old format.
            _ if id == LAGGARD && !has_formed => true,
            _ if id.is_node() && self.may_have_marked() => is_stormy && self.chance.percent(25),
            _ => self.chance.percent(50),
        };
        if is_old { Format::V1 } else { Format::LATEST }
    }
}
