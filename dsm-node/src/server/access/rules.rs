//! What each request needs of a certificate.
//!
//! No match here has a wildcard, so a new request, command or operation does not compile until it has a rule.

use dsm_consistency::access::Access::{self, Read, Write};
use dsm_consistency::group::Placement;
use dsm_consistency::log::{Command, Operation};
use dsm_consistency::{Name, RegionId, SessionId};
use dsm_wire::{Request, Role, StreamKind, gossip};

/// All of the parts must be met.
pub(super) struct Rule<'a> {
    /// The least role.
    pub(super) role: Role,
    /// A session that must be the caller's.
    pub(super) session: Option<SessionId>,
    pub(super) target: Target<'a>,
}

/// What the caller's patterns must reach.
pub(super) enum Target<'a> {
    Nothing,
    Region(RegionId, Access),
    /// The cells of a quorum region. A writer may store them, and a reader may have them written back.
    Cells(RegionId),
    /// A name that is looked up.
    Name(&'a Name),
    /// A new region, and the one that it is to be placed beside.
    NewRegion {
        name: &'a Name,
        beside: Option<&'a Name>,
    },
    /// Any region, for writing. A caller that only reads has no need to put anything into the log.
    AnyWrite,
}

impl<'a> Rule<'a> {
    const ANYONE: Self = Self::reaching(Target::Nothing);
    const ADMINS: Self = Self { role: Role::Admin, ..Self::ANYONE };
    const NODES: Self = Self { role: Role::Node, ..Self::ANYONE };

    const fn reaching(target: Target<'a>) -> Self {
        Self { role: Role::Client, session: None, target }
    }

    fn region(region: RegionId, access: Access) -> Self {
        Self::reaching(Target::Region(region, access))
    }

    fn in_session(session: SessionId, target: Target<'a>) -> Self {
        Self { session: Some(session), ..Self::reaching(target) }
    }

    pub(super) fn of_stream(kind: &StreamKind) -> Self {
        match *kind {
            StreamKind::Calls | StreamKind::Control | StreamKind::Ordered(_) => Self::ANYONE,
            StreamKind::Replica(region) => Self::region(region, Read),
            StreamKind::Backup | StreamKind::GroupBackup => Self::ADMINS,
            StreamKind::Appends | StreamKind::Snapshot | StreamKind::Gossip | StreamKind::Runs => {
                Self::NODES
            }
        }
    }

    pub(super) fn of(request: &'a Request) -> Self {
        match *request {
            Request::Propose(ref command) => Self::of_command(command),
            Request::Read { region, .. }
            | Request::ReadBatch { region, .. }
            | Request::WaitWhile { region, .. }
            | Request::Object { region, .. }
            | Request::Watch { region, .. }
            | Request::Changes { region, .. }
            | Request::Locks { region, .. } => Self::region(region, Read),
            Request::Register { region, ref request, .. } => match request {
                dsm_quorum::Request::Query(query) if query.values => Self::region(region, Read),
                // Only a write asks for the tags alone. Refusing it here tells its client that nothing was stored.
                dsm_quorum::Request::Query(_) => Self::region(region, Write),
                dsm_quorum::Request::Store(_) => Self::reaching(Target::Cells(region)),
            },
            Request::Gossip { region, ref request } => match request {
                gossip::Request::Attach
                | gossip::Request::Read { .. }
                | gossip::Request::Flush(_) => Self::region(region, Read),
                gossip::Request::Write { .. } => Self::region(region, Write),
            },
            Request::Find(ref name) => Self::reaching(Target::Name(name)),
            Request::AwaitClaim { request_id, .. } => {
                Self::in_session(request_id.session, Target::Nothing)
            }
            // These lists leave out what the caller may not read.
            Request::Catalog { .. } | Request::Listings { .. } => Self::ANYONE,
            // These concern only what the caller's own stream has been allowed before.
            Request::Forget(_)
            | Request::RenewLease { .. }
            | Request::Invalidated { .. }
            | Request::Unsubscribe { .. } => Self::ANYONE,
            // These tell of the cluster as a whole. `AwaitRegion` has one answer for every id that has been given out.
            Request::CatchUp
            | Request::AwaitRegion(_)
            | Request::Status
            | Request::Versions
            | Request::Health
            | Request::Groups
            | Request::Hosting => Self::ANYONE,
            Request::Members(_) | Request::Upgrade(_) | Request::Regroup(_) | Request::Revoked => {
                Self::ADMINS
            }
            Request::Forward(_)
            | Request::ReadIndex
            | Request::Scan { .. }
            | Request::Drain(_)
            | Request::Position(_)
            | Request::HomeContact
            | Request::Raft(_) => Self::NODES,
        }
    }

    fn of_command(command: &'a Command) -> Self {
        match *command {
            Command::Call(ref call) => {
                Self::in_session(call.request_id.session, Target::of(&call.operation))
            }
            Command::Open { .. } => Self::reaching(Target::AnyWrite),
            Command::Renew { session, .. } | Command::Close { session } => {
                Self::in_session(session, Target::AnyWrite)
            }
            Command::Delete(region) => Self::region(region, Write),
            Command::RaiseTokens(_) | Command::Revoke(_) => Self::ADMINS,
            Command::OpenFor { .. }
            | Command::Grace { .. }
            | Command::Expire { .. }
            | Command::SetLimits(_)
            | Command::Retarget { .. }
            | Command::Publish { .. }
            | Command::Upgrade(_)
            | Command::Tick(_)
            | Command::ExpireKeys { .. }
            | Command::SetGroups { .. }
            | Command::Adopt(_)
            | Command::Free { .. } => Self::NODES,
        }
    }
}

impl<'a> Target<'a> {
    fn of(operation: &'a Operation) -> Self {
        match *operation {
            Operation::Write { region, .. }
            | Operation::WriteBatch { region, .. }
            | Operation::Atomic { region, .. }
            | Operation::Transact { region, .. }
            | Operation::Discard { region, .. }
            | Operation::Publish { region, .. }
            | Operation::Delete { region }
            | Operation::Bind { region, .. }
            | Operation::Acquire { region, .. }
            | Operation::Join { region, .. }
            | Operation::Edit { region, .. }
            | Operation::Push { region, .. }
            | Operation::Pop { region, .. } => Self::Region(region, Write),
            Operation::Create { ref name, .. }
            | Operation::CreateObject { ref name, .. }
            | Operation::CreateHeaded { ref name, .. } => Self::NewRegion { name, beside: None },
            Operation::Place { ref name, ref placement, .. } => match placement {
                Placement::Beside(other) => Self::NewRegion { name, beside: Some(other) },
                Placement::Anywhere | Placement::In(_) => Self::NewRegion { name, beside: None },
            },
            // These reach a region only through a claim of their session, which was made with the same rights.
            Operation::Stage(_)
            | Operation::Release { .. }
            | Operation::Arrive { .. }
            | Operation::Break { .. }
            | Operation::Cancel { .. }
            | Operation::Acknowledge { .. } => Self::AnyWrite,
        }
    }
}
