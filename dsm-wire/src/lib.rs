//! What nodes and clients share: messages and their codec, QUIC with mutual TLS, and config files.
//!
//! This crate is internal to dsm: its interface may change in any release. The bytes that it puts
//! on the wire are versioned by [`FORMAT`].

mod authority;
pub mod backup;
mod channel;
mod clock;
pub mod codec;
pub mod config;
mod frame;
pub mod gossip;
mod handshake;
mod host;
mod members;
mod message;
mod outbox;
mod quic;
pub mod raft;
mod size;
mod socket;
mod text;
mod tls;
pub mod watch;

pub use authority::{Authority, AuthorityError, Issued};
pub use channel::{Channel, Closed, PendingReply, Traffic};
pub use clock::{Clock, ManualClock};
pub use frame::{Allowance, FrameError, Inbox, MAX_FRAME};
pub use handshake::{
    ClusterId, DialError, FULL, Founders, Hello, Introduction, Purpose, Welcome, dial, hang_up,
    open_stream,
};
pub use host::{Entropy, Host, Network};
pub use members::{Member, MemberChange, MemberRefusal, Standing, View};
pub use message::{CallId, Envelope, Failure, Push, Reply, Request, Response, Status};
pub use outbox::{Backlog, Haste, Outbox, PACE};
pub use quic::{EndpointKeys, KEEP_ALIVE, STREAMS, client_config, endpoint, server_config};
pub use size::{ByteSize, ParseSizeError};
pub use text::{read_pem_text, read_text};
pub use tls::{Credentials, Fingerprint, Role, TlsError, distrusted};

/// The version of every frame and every file. A change to any encoded type needs a new one.
pub const FORMAT: u16 = 1;

/// The Raft group that frames and files belong to. There is one today.
pub const GROUP: u16 = 0;
