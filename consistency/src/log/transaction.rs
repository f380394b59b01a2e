//! Conditional transactions on a byte region.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::machine::Step;
use super::{Answer, StateMachine};
use crate::limits::MAX_CONDITION;
use crate::object::check_transaction;
use crate::{Diff, Feature, Refusal, RegionId, RegionInfo, RequestId, Run};

/// Writes that happen together, if the region holds the expected bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ByteTransaction {
    /// The bytes that must be there.
    pub expected: Vec<Run>,
    /// The writes, in order.
    pub writes: Arc<Diff>,
}

impl ByteTransaction {
    /// Checks all that does not depend on the region's bytes.
    pub fn validate(&self, region: &RegionInfo) -> Result<(), Refusal> {
        region.require(Feature::Transactions)?;
        for run in self.runs() {
            region.check_access(run.offset, run.data.len() as u64)?;
        }
        // A conflict is answered with what was found, and the session keeps that answer.
        if let Some(long) = self.expected.iter().find(|run| run.data.len() > MAX_CONDITION) {
            return Err(Refusal::ConditionTooLarge { len: long.data.len() as u64 });
        }
        check_transaction(self.runs().count(), self.approx_bytes())
    }

    fn runs(&self) -> impl Iterator<Item = &Run> {
        self.expected.iter().chain(&self.writes.0)
    }

    /// An upper bound on its size when encoded.
    pub fn approx_bytes(&self) -> usize {
        self.runs().map(|run| run.data.len() + Run::OVERHEAD).sum()
    }
}

impl StateMachine {
    pub(super) fn transact(
        &mut self,
        id: RegionId,
        transaction: &ByteTransaction,
        fence: Option<RequestId>,
        step: &mut Step<'_>,
    ) -> Answer {
        let region = self.region(id)?;
        transaction.validate(&region.info)?;
        self.check_fence(id, fence)?;
        for expected in &transaction.expected {
            let found = region.memory.read(expected.range());
            if found != expected.data {
                return Err(Refusal::BytesConflict { offset: expected.offset, found });
            }
        }
        self.commit(id, transaction.writes.clone(), step)
    }
}
