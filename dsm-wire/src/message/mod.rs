//! The messages that nodes and clients exchange once a stream is open.

mod calls;
pub mod gossip;
pub mod groups;
mod members;
pub mod objects;
pub mod raft;
pub mod runs;
mod upgrade;

pub use calls::{CallId, Envelope, Failure, Health, Push, Reply, Request, Response, Status};
pub use members::{Member, MemberChange, MemberRefusal, Standing, View};
pub use upgrade::{Obstacles, Versions};
