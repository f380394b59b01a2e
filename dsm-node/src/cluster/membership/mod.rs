//! Changing who is in the cluster, while it serves.
//!
//! A request only records what each member is *meant* to be, in Raft's own membership entry. The
//! leader then compares that with what is, and takes the next step; so whichever node is the leader
//! can finish what another began.
//!
//! 1. A new node is a learner until it has caught up.
//! 2. Each running node's gossip reaches a majority of the new voters.
//! 3. The voters change, through a joint configuration.
//! 4. Each quorum region moves to the new voters, in a new epoch.
//! 5. The nodes that are leaving are dropped, once their data groups have moved away.
//!    Each stops when it finds out, once it has handed over
//!    any gossip that it took while it was cut off.
//!
//! `requests` records a change that passes the `rules`, `plan` picks the next step, and `reconciler`
//! takes it.

mod plan;
mod reconciler;
mod requests;
mod rules;

pub(crate) use plan::is_settled;
pub(crate) use reconciler::Reconciler;
pub(crate) use requests::MemberRequests;
