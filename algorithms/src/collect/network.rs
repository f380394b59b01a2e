//! How the splitters of an adaptive collect are wired together.

use super::Direction;

/// A node's position in its network.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    /// How many splitters a process passes before this one.
    level: u32,
    /// Its position in that level, from the left.
    offset: u64,
}

impl Place {
    pub(super) const ROOT: Self = Self { level: 0, offset: 0 };
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Network {
    /// A complete binary tree.
    Tree { levels: u32 },
    /// The upper-left half of a square. Going left is moving one row down and going right is moving
    /// one column across, so a level is a diagonal and an offset is a column.
    Matrix { levels: u32 },
}

impl Network {
    /// Keeps the number of a tree's registers within 64 bits.
    pub(super) const MAX_TREE_LEVELS: u64 = 60;

    pub(super) fn nodes(self) -> u64 {
        self.nodes_above(self.levels())
    }

    /// Numbers the nodes from 0, level by level.
    pub(super) fn index(self, place: Place) -> u64 {
        self.nodes_above(place.level) + place.offset
    }

    /// Where a process goes from `place`, unless it stops or the network ends there.
    pub(super) fn next(self, place: Place, direction: Direction) -> Option<Place> {
        let left = match self {
            Self::Tree { .. } => 2 * place.offset,
            Self::Matrix { .. } => place.offset,
        };
        let offset = match direction {
            Direction::Stop => return None,
            Direction::Left => left,
            Direction::Right => left + 1,
        };
        let level = place.level + 1;
        (level < self.levels()).then_some(Place { level, offset })
    }

    fn levels(self) -> u32 {
        let (Self::Tree { levels } | Self::Matrix { levels }) = self;
        levels
    }

    fn nodes_above(self, level: u32) -> u64 {
        let level = u64::from(level);
        match self {
            Self::Tree { .. } => (1 << level) - 1,
            Self::Matrix { .. } => level * (level + 1) / 2,
        }
    }
}
