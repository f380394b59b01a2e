//! Holding a request against the certificate of its connection.
//!
//! The node that takes a request judges it, by its own copy of the log. That copy may be behind, but what it says of an
//! id is final: a region keeps its name, a session keeps its owner, and no id is reused. An id that the copy does not
//! have yet could turn out to be anyone's, so its caller is told to ask again.
//!
//! A denial gives away no name and no data. A name is refused whether or not it is in use. Another's region
//! seems to have been deleted, and another's session to have ended.

use std::net::SocketAddr;
use std::sync::Arc;

use dsm_consistency::access::{Access, Owner};
use dsm_consistency::log::{Command, Ownership, StateMachine};
use dsm_consistency::{Format, Name, Refusal, RegionId, SessionId};
use dsm_quorum::{Epoch, Store};
use dsm_wire::{Failure, Holder, Request, Role, StreamKind};

use super::audit::{Act, Audit};
use super::rules::{Rule, Target};
use crate::node::Node;

/// The other end of a connection.
pub(in crate::server) struct Caller {
    /// Its role is the one that the connection has, which for a node that has not shown itself a member is a client's.
    pub(in crate::server) holder: Holder,
    owner: Owner,
    address: SocketAddr,
    audit: Arc<Audit>,
}

/// What is to be served for a request that is allowed.
pub(in crate::server) enum Admitted {
    Request(Request),
    /// A reader's store, whose values are not to be trusted.
    WriteBack {
        region: RegionId,
        epoch: Epoch,
        store: Store,
    },
}

/// Why a request is not served.
enum Objection {
    /// This node cannot tell yet.
    Behind,
    Role,
    /// The caller may be told why.
    Refused(Refusal),
    /// It names this region by its id.
    ForeignRegion(Name),
    ForeignSession(SessionId),
}

impl Caller {
    pub(in crate::server) fn new(holder: Holder, address: SocketAddr, audit: Arc<Audit>) -> Self {
        Self { owner: holder.owner(), holder, address, audit }
    }

    pub(in crate::server) fn role(&self) -> Role {
        self.holder.role
    }

    pub(in crate::server) fn admit_stream(
        &self,
        node: &Node,
        kind: &StreamKind,
    ) -> Result<(), Failure> {
        let verdict = self.check(&node.storage().machine.lock().state, &Rule::of_stream(kind));
        verdict.map_err(|objection| self.deny(node, objection))?;
        if matches!(kind, StreamKind::Backup | StreamKind::GroupBackup) {
            self.audit.record_act(&self.holder, self.address, &Act::Backup);
        }
        Ok(())
    }

    pub(in crate::server) fn admit(
        &self,
        node: &Node,
        request: Request,
    ) -> Result<Admitted, Failure> {
        // A peer relays only what it has admitted itself.
        if self.role() == Role::Node {
            return Ok(Admitted::Request(request));
        }
        let state = &node.storage().machine.lock().state;
        self.check(state, &Rule::of(&request)).map_err(|objection| self.deny(node, objection))?;
        if let Request::Propose(Command::Revoke(holders)) = &request
            && holders.contains(&self.holder.name)
        {
            return Err(Refusal::RevokesItself { holder: self.holder.name.clone() }.into());
        }
        if let Some(act) = Act::of(&request, state) {
            self.audit.record_act(&self.holder, self.address, &act);
        }
        Ok(match request {
            // Format 1 cannot log an owner. A client with patterns is then told to have the cluster upgraded.
            Request::Propose(Command::Open { label, timeout })
                if state.format() >= Format::V2 || self.holder.rights.is_restricted() =>
            {
                Admitted::Request(Request::Propose(Command::OpenFor {
                    owner: self.owner,
                    label,
                    timeout,
                }))
            }
            Request::Register { region, epoch, request: dsm_quorum::Request::Store(store) }
                if self.check_region(state, region, Access::Write).is_err() =>
            {
                Admitted::WriteBack { region, epoch, store }
            }
            request => Admitted::Request(request),
        })
    }

    /// Counts and logs a denial.
    pub(in crate::server) fn record_denial(&self, node: &Node, why: &dyn std::fmt::Display) {
        node.meters().denials.inc();
        self.audit.record_denial(&self.holder, self.address, why);
    }

    /// Records the true cause, and returns what the caller is told.
    fn deny(&self, node: &Node, objection: Objection) -> Failure {
        let (why, failure) = match objection {
            Objection::Behind => return Failure::Behind,
            Objection::Role => {
                ("the request needs another role".to_owned(), Failure::Forbidden(self.role()))
            }
            Objection::Refused(refusal) => (refusal.to_string(), refusal.into()),
            Objection::ForeignRegion(name) => (
                format!("it gave the id of region {name}, which none of its patterns match"),
                Refusal::RegionDeleted.into(),
            ),
            Objection::ForeignSession(session) => {
                (format!("session {session} is not its own"), Refusal::SessionEnded.into())
            }
        };
        self.record_denial(node, &why);
        failure
    }

    fn check(&self, state: &StateMachine, rule: &Rule<'_>) -> Result<(), Objection> {
        if self.role() < rule.role {
            return Err(Objection::Role);
        }
        if let Some(session) = rule.session {
            self.check_session(state, session)?;
        }
        match rule.target {
            Target::Nothing => Ok(()),
            Target::Region(region, access) => self.check_region(state, region, access),
            Target::Cells(region) => self.check_region(state, region, Access::Read),
            Target::Name(name) => self.check_name(name, Access::Read),
            Target::NewRegion { name, beside } => {
                self.check_name(name, Access::Write)?;
                beside.map_or(Ok(()), |other| self.check_name(other, Access::Read))
            }
            Target::AnyWrite => self.check_writer(),
        }
    }

    fn check_writer(&self) -> Result<(), Objection> {
        let Holder { name, rights, .. } = &self.holder;
        if rights.allows_any_write() {
            return Ok(());
        }
        Err(Objection::Refused(Refusal::ReadOnly { holder: name.clone(), region: None }))
    }

    fn check_session(&self, state: &StateMachine, session: SessionId) -> Result<(), Objection> {
        match state.ownership(session) {
            Ownership::Owned(owner) if owner == self.owner => Ok(()),
            Ownership::Unowned if !self.holder.rights.is_restricted() => Ok(()),
            Ownership::Owned(_) | Ownership::Unowned => Err(Objection::ForeignSession(session)),
            Ownership::Ended => Ok(()),
            Ownership::NotYet => Err(Objection::Behind),
        }
    }

    fn check_region(
        &self,
        state: &StateMachine,
        id: RegionId,
        access: Access,
    ) -> Result<(), Objection> {
        let rights = &self.holder.rights;
        if !rights.is_restricted() {
            return Ok(());
        }
        match state.region(id).map(|region| &region.info.name) {
            Ok(name) if rights.allows(name, Access::Read) => self.check_name(name, access),
            Ok(name) => Err(Objection::ForeignRegion(name.clone())),
            // Nothing can be done to it any more, and the repeat of a call must still get its first result.
            Err(_) if state.was_deleted(id) => match access {
                Access::Read => Ok(()),
                Access::Write => self.check_writer(),
            },
            Err(_) => Err(Objection::Behind),
        }
    }

    fn check_name(&self, region: &Name, access: Access) -> Result<(), Objection> {
        let Holder { name, rights, .. } = &self.holder;
        if rights.allows(region, access) {
            return Ok(());
        }
        Err(Objection::Refused(if rights.allows(region, Access::Read) {
            Refusal::ReadOnly { holder: name.clone(), region: Some(region.clone()) }
        } else {
            Refusal::OutOfReach { holder: name.clone(), region: region.clone() }
        }))
    }
}
