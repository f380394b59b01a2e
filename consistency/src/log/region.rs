//! One region, as the state machine holds it.

use std::ops::Range;
use std::sync::Arc;

use imbl::OrdMap;

use super::barrier::Barrier;
use super::binding::Bindings;
use super::lock::Lock;
use crate::census::Census;
use crate::object::{Kind, Object};
use crate::{
    ChangedPages, Engine, Feature, LogIndex, Memory, Name, PageNumber, Refusal, RegionInfo,
    Registers, page_range,
};

/// One region, as the state machine holds it. Only log regions have contents and locks here.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RegionState {
    /// Its entry in the catalog.
    pub info: RegionInfo,
    /// Its bytes.
    pub memory: Memory,
    /// Present if it is a map or a queue, whose size is 0.
    pub object: Option<Object>,
    /// The replicas that a quorum region is moving to.
    pub target: Option<Registers>,
    /// Only locks that are held.
    pub(super) locks: OrdMap<Name, Arc<Lock>>,
    pub(super) barriers: OrdMap<Name, Arc<Barrier>>,
    pub(super) bindings: Bindings,
}

/// The pages or the items of a region, taken away from it.
#[derive(Debug)]
pub struct Contents {
    pub(super) memory: Memory,
    object: Option<Object>,
}

impl Contents {
    /// Lets go of about 1 MiB, and says whether any is left.
    pub fn drop_some(&mut self) -> bool {
        match &mut self.object {
            Some(object) => object.drop_some(),
            None => self.memory.drop_some(),
        }
    }

    /// The memory of what it has let go of, and clones still hold.
    pub fn copied_bytes(&self) -> u64 {
        self.object.as_ref().map_or(self.memory.copied_bytes(), Object::copied_bytes)
    }
}

impl From<Memory> for Contents {
    fn from(memory: Memory) -> Self {
        Self { memory, object: None }
    }
}

impl RegionState {
    pub(super) fn new(info: RegionInfo, object: Option<Object>) -> Self {
        Self {
            info,
            memory: Memory::default(),
            object,
            target: None,
            locks: OrdMap::new(),
            barriers: OrdMap::new(),
            bindings: Bindings::default(),
        }
    }

    /// What it holds.
    pub fn kind(&self) -> Kind {
        self.object.as_ref().map_or(Kind::Bytes, Object::kind)
    }

    pub(super) fn require(&self, wanted: Kind) -> Result<(), Refusal> {
        if self.kind() == wanted { Ok(()) } else { Err(self.is_not(wanted)) }
    }

    pub(super) fn is_not(&self, wanted: Kind) -> Refusal {
        Refusal::WrongKind { region: self.info.name.clone(), found: self.kind(), wanted }
    }

    /// The memory that its pages or items take.
    pub fn resident_bytes(&self) -> u64 {
        self.object.as_ref().map_or(self.memory.resident_bytes(), Object::resident_bytes)
    }

    /// Counts its pages or items, and those that only clones still hold.
    pub(super) fn census(&self) -> &Census {
        self.object.as_ref().map_or(self.memory.census(), Object::census)
    }

    pub(super) fn take_contents(&mut self) -> Contents {
        let object = self.object.as_mut().and_then(Object::take_items);
        Contents { memory: self.memory.take_pages(), object }
    }

    /// In an `entry` region, each lock with the bytes that are bound to it.
    pub fn bindings(&self) -> impl Iterator<Item = (&Name, Range<u64>)> {
        self.bindings.by_lock.iter().map(|(lock, binding)| (lock, binding.range.clone()))
    }

    /// Searches some pages for a view; see [`Memory::changes`].
    pub fn changes(
        &self,
        pages: Range<PageNumber>,
        since: Option<LogIndex>,
    ) -> Result<ChangedPages, Refusal> {
        self.info.require(Feature::Views)?;
        if pages.is_empty() || pages.end > page_range(0..self.info.spec.size).end {
            return Err(Refusal::Malformed);
        }
        Ok(self.memory.changes(pages, since))
    }

    /// Checks a read of the log's copy of this region.
    pub fn check_read(&self, offset: u64, len: u64) -> Result<Range<u64>, Refusal> {
        if Engine::of(self.info.spec.model) != Engine::Log {
            return Err(Refusal::Malformed);
        }
        self.info.check_access(offset, len)
    }
}
