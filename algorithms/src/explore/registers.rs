//! The simulated registers: what a step can ask, and what it may be told.

use std::collections::BTreeMap;

use crate::{Error, Location, Result};

/// What a simulated register returns to a read that overlaps a write.
///
/// On the two weak kinds a write takes two moves of the scheduler, its start and its finish, and a
/// read between them overlaps it. A read takes one move, which loses nothing: whatever a longer
/// read may return, some instant within it may return too. Read-modify-write steps stay atomic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Semantics {
    /// Any value that the register can hold. Only one-word registers can be safe.
    Safe,
    /// The old value or the new, chosen afresh for each read.
    Regular,
    /// Nothing overlaps: a write takes one move.
    #[default]
    Atomic,
}

/// The step that a process is waiting to take.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Request {
    /// A move that touches no register, and its description.
    Idle(&'static str),
    Read {
        at: Location,
        words: usize,
    },
    /// On weak registers this comes before each `Write`, which is in progress until it is taken.
    StartWrite {
        at: Location,
    },
    Write {
        at: Location,
        words: Vec<u64>,
    },
    FetchAndAdd {
        at: Location,
        amount: u64,
    },
    Swap {
        at: Location,
        value: u64,
    },
    CompareAndSwap {
        at: Location,
        expected: u64,
        new: u64,
    },
    LoadLink {
        at: Location,
    },
    StoreConditional {
        at: Location,
        link: u64,
        value: u64,
    },
}

impl Request {
    /// Whether it counts towards an operation's cost.
    pub(super) fn is_access(&self) -> bool {
        !matches!(self, Self::Idle(_) | Self::StartWrite { .. })
    }

    pub(super) fn may_modify(&self) -> bool {
        self.is_access() && !matches!(self, Self::Read { .. } | Self::LoadLink { .. })
    }
}

/// The words that answer a [`Request`].
pub(super) type Reply = Vec<u64>;

/// The answers open to one step, numbered from 0.
pub(super) enum Choices {
    /// The registers decide.
    Forced,
    /// Every value up to this one.
    AnyUpTo(u64),
    /// What the register holds, or else one of these values being written.
    OldOr(Vec<Reply>),
}

impl Choices {
    /// The choices for `request`, given every step that is waiting to be taken.
    pub(super) fn of<'a>(
        request: &Request,
        semantics: Semantics,
        waiting: impl Iterator<Item = &'a Request>,
    ) -> Result<Self> {
        let (Request::Read { at, words }, Semantics::Safe | Semantics::Regular) =
            (request, semantics)
        else {
            return Ok(Self::Forced);
        };
        let in_progress: Vec<Reply> = waiting
            .filter_map(|other| match other {
                Request::Write { at: to, words } if to.index == at.index => Some(words.clone()),
                _ => None,
            })
            .collect();
        match semantics {
            _ if in_progress.is_empty() => Ok(Self::Forced),
            Semantics::Safe if *words == 1 => Ok(Self::AnyUpTo(at.max)),
            Semantics::Safe => {
                Err(Error::Unexplorable { reason: "a wide register cannot be safe" })
            }
            _ => Ok(Self::OldOr(in_progress)),
        }
    }

    pub(super) fn last(&self) -> u64 {
        match self {
            Self::Forced => 0,
            Self::AnyUpTo(max) => *max,
            Self::OldOr(values) => values.len() as u64,
        }
    }

    /// The reply for this choice, unless it is the one that the registers give.
    pub(super) fn reply(&self, choice: u64) -> Option<Reply> {
        match self {
            Self::Forced => None,
            Self::AnyUpTo(_) => Some(vec![choice]),
            Self::OldOr(values) => values.get(choice.checked_sub(1)? as usize).cloned(),
        }
    }
}

/// The contents of the memory.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Registers {
    /// Holds no register that is all zeros, so that equal memories compare equal.
    contents: BTreeMap<u64, Vec<u64>>,
    /// How often each linked register has been written.
    writes: BTreeMap<u64, u64>,
}

impl Registers {
    /// The reply to `request`, from the registers as they are before it.
    pub(super) fn answer(&self, request: &Request) -> Reply {
        match *request {
            Request::Idle(_) | Request::StartWrite { .. } | Request::Write { .. } => Vec::new(),
            Request::Read { at, words } => (0..words).map(|index| self.word(at, index)).collect(),
            Request::FetchAndAdd { at, .. }
            | Request::Swap { at, .. }
            | Request::CompareAndSwap { at, .. } => vec![self.word(at, 0)],
            Request::LoadLink { at } => vec![self.word(at, 0), self.link(at)],
            Request::StoreConditional { at, link, .. } => vec![(self.link(at) == link).into()],
        }
    }

    pub(super) fn apply(&mut self, request: &Request) {
        match *request {
            Request::Write { at, ref words } => self.set(at, words),
            Request::FetchAndAdd { at, amount } => {
                self.set(at, &[self.word(at, 0).wrapping_add(amount)]);
            }
            Request::Swap { at, value } => self.set(at, &[value]),
            Request::CompareAndSwap { at, expected, new } if self.word(at, 0) == expected => {
                self.set(at, &[new]);
            }
            Request::StoreConditional { at, link, value } if self.link(at) == link => {
                self.set(at, &[value]);
            }
            _ => {}
        }
    }

    fn word(&self, at: Location, index: usize) -> u64 {
        self.contents.get(&at.index).and_then(|words| words.get(index)).copied().unwrap_or(0)
    }

    fn link(&self, at: Location) -> u64 {
        self.writes.get(&at.index).copied().unwrap_or(0)
    }

    fn set(&mut self, at: Location, words: &[u64]) {
        if words.iter().all(|&word| word == 0) {
            self.contents.remove(&at.index);
        } else {
            self.contents.insert(at.index, words.to_vec());
        }
        if at.linked {
            *self.writes.entry(at.index).or_default() += 1;
        }
    }
}
