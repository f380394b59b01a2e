//! One reader-writer lock with a strict first-come, first-served queue.
//!
//! A shared request queues behind an exclusive one even while the lock is held shared, so no
//! stream of readers can starve a writer.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::LockMode;
use crate::{FencingToken, RequestId};

/// One acquisition's place in a lock's queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Place {
    pub(super) request_id: RequestId,
    pub(super) mode: LockMode,
    /// Present once the lock is granted.
    pub(super) token: Option<FencingToken>,
}

impl Place {
    fn shares_with(&self, mode: LockMode) -> bool {
        mode == LockMode::Shared && self.mode == LockMode::Shared
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    /// In order of arrival. The holders are a prefix: one exclusive place, or only shared ones.
    pub(super) line: VecDeque<Place>,
}

impl Lock {
    /// Whether a newcomer would be granted at once.
    pub(super) fn is_open_to(&self, mode: LockMode) -> bool {
        self.line.iter().all(|place| place.shares_with(mode))
    }

    /// Whether a newcomer's turn would come only after that of someone who is still waiting.
    pub(super) fn has_waiter_before(&self, mode: LockMode) -> bool {
        self.line.iter().any(|place| place.token.is_none() && !place.shares_with(mode))
    }

    /// The most waiters that one step could grant the lock to together.
    pub(super) fn waiting_readers(&self) -> usize {
        self.line
            .iter()
            .filter(|place| place.token.is_none() && place.mode == LockMode::Shared)
            .count()
    }

    pub(super) fn place(&self, request_id: RequestId) -> Option<&Place> {
        self.line.iter().find(|place| place.request_id == request_id)
    }

    /// Grants every waiter whose turn it is. `issue` is told of each, and supplies its token.
    pub(super) fn grant(&mut self, mut issue: impl FnMut(RequestId) -> FencingToken) {
        let readers = self.line.iter().take_while(|place| place.mode == LockMode::Shared).count();
        for place in self.line.iter_mut().take(readers.max(1)) {
            if place.token.is_none() {
                place.token = Some(issue(place.request_id));
            }
        }
    }
}
