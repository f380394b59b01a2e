//! The cluster as a whole: forming it, staying connected to its members, and changing
//! who they are, which format they use, or which groups they host.

mod connector;
mod dialer;
mod formation;
pub(crate) mod groups;
mod meeting;
mod membership;
mod shedding;
mod upgrade;

pub(crate) use connector::{Connector, Setup as ConnectorSetup};
pub(crate) use dialer::Dialer;
pub(crate) use formation::{form, join_group};
pub(crate) use meeting::Meetings;
pub(crate) use membership::{MemberRequests, Reconciler, is_settled};
pub(crate) use shedding::Shedder;
pub(crate) use upgrade::{JoinLock, Upgrader};
