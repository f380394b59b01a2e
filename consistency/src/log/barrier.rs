//! Barriers.
//!
//! Parties join first, so the state machine knows whose death must break the barrier. When all have
//! arrived, a generation passes and the next begins. When one leaves, the barrier is dissolved: the
//! others keep the generations that they have passed, are told that no more will, and the name is
//! free to be joined afresh.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::claims::Claim;
use super::machine::Step;
use super::{Answer, Event, Outcome, StateMachine};
use crate::limits::MAX_PARTIES;
use crate::{Diff, Feature, Name, Refusal, RegionId, RequestId};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Barrier {
    parties: u32,
    pub(super) joined: BTreeSet<RequestId>,
    /// A set, so that a party counts once in a generation however often it arrives.
    arrived: BTreeSet<RequestId>,
}

impl Barrier {
    /// How many more parties must arrive for the generation to pass.
    pub(super) fn awaited(&self) -> usize {
        (self.parties as usize).saturating_sub(self.arrived.len())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Party {
    pub(super) region: RegionId,
    pub(super) barrier: Name,
    /// How many generations have passed since it joined.
    pub(super) passed: u64,
    /// Whether its barrier has been dissolved. The name may then belong to a new one.
    pub(super) broken: bool,
}

impl StateMachine {
    pub(super) fn join(
        &mut self,
        request_id: RequestId,
        id: RegionId,
        name: &Name,
        parties: u32,
        step: &mut Step<'_>,
    ) -> Answer {
        let region = self.region(id)?;
        region.info.require(Feature::Barriers)?;
        if parties == 0 {
            return Err(Refusal::Empty);
        }
        if parties as usize > MAX_PARTIES {
            return Err(Refusal::TooManyClaims { limit: MAX_PARTIES as u64 });
        }
        if let Some(barrier) = region.barriers.get(name) {
            if barrier.parties != parties {
                return Err(Refusal::BarrierSize {
                    barrier: name.clone(),
                    parties: barrier.parties,
                    asked: parties,
                });
            }
            if barrier.joined.len() == parties as usize {
                return Err(Refusal::BarrierFull { barrier: name.clone(), parties });
            }
        }
        let party = Party { region: id, barrier: name.clone(), passed: 0, broken: false };
        self.add_claim(request_id, Claim::Party(party), step)?;
        let new = || Barrier { parties, joined: BTreeSet::new(), arrived: BTreeSet::new() };
        let barrier =
            self.region_mut(id)?.barriers.entry(name.clone()).or_insert_with(|| new().into());
        Arc::make_mut(barrier).joined.insert(request_id);
        Ok(Outcome::Done)
    }

    pub(super) fn arrive(
        &mut self,
        request_id: RequestId,
        round: u64,
        diff: Diff,
        step: &mut Step<'_>,
    ) -> Answer {
        let Some(Claim::Party(party)) = self.claims.get(&request_id) else {
            return Err(Refusal::BarrierBroken);
        };
        // A generation that passed before the barrier broke stays passed.
        if party.broken && round >= party.passed {
            return Err(Refusal::BarrierBroken);
        }
        let party = party.clone();
        self.publish(party.region, diff, step)?;
        if let Some(barrier) = self.region_mut(party.region)?.barriers.get_mut(&party.barrier)
            && round == party.passed
        {
            let barrier = Arc::make_mut(barrier);
            barrier.arrived.insert(request_id);
            if barrier.arrived.len() == barrier.parties as usize {
                let arrived = std::mem::take(&mut barrier.arrived);
                self.update_parties(&arrived, step, |party| party.passed += 1);
            }
        }
        Ok(Outcome::Done)
    }

    /// A timeout goes through the log, so all parties agree on whether it or the last arrival came first.
    pub(super) fn break_barrier(
        &mut self,
        request_id: RequestId,
        round: u64,
        step: &mut Step<'_>,
    ) -> Answer {
        if let Some(Claim::Party(party)) = self.claims.get(&request_id)
            && party.passed <= round
        {
            self.leave(&party.clone(), step);
        }
        Ok(Outcome::Done)
    }

    /// Dissolves a party's barrier, unless that has happened already.
    pub(super) fn leave(&mut self, party: &Party, step: &mut Step<'_>) {
        if party.broken {
            return;
        }
        let Some(region) = self.regions.get_mut(&party.region) else { return };
        if let Some(barrier) = region.barriers.remove(&party.barrier) {
            self.update_parties(&barrier.joined, step, |party| party.broken = true);
        }
    }

    /// Changes each party's claim, and reports that so that its waiting client is answered.
    fn update_parties(
        &mut self,
        parties: &BTreeSet<RequestId>,
        step: &mut Step<'_>,
        update: impl Fn(&mut Party),
    ) {
        for &request_id in parties {
            if let Some(Claim::Party(party)) = self.claims.get_mut(&request_id) {
                update(party);
                step.events.push(Event::ClaimChanged(request_id));
            }
        }
    }
}
