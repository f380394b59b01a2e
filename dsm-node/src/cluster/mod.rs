//! The cluster as a whole: forming it, staying connected to its members, and changing
//! who they are or which format they use.

mod connector;
mod dialer;
mod formation;
mod meeting;
mod membership;
mod shedding;
mod upgrade;

pub(crate) use connector::{Connector, Setup as ConnectorSetup};
pub(crate) use dialer::Dialer;
pub(crate) use formation::form;
pub(crate) use meeting::Meetings;
pub(crate) use membership::{MemberRequests, Reconciler};
pub(crate) use shedding::Shedder;
pub(crate) use upgrade::{JoinLock, Upgrader};
