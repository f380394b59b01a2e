//! What nodes and clients share: messages and their codec, QUIC with mutual TLS, and config files.
//!
//! This crate is internal to dsm: its interface may change in any release. The bytes that it puts
//! on the wire are versioned by [`dsm_consistency::Format`].

pub mod backup;
pub mod codec;
pub mod config;
mod host;
mod message;
mod transport;
mod version;

pub use config::{ByteSize, ParseSizeError, read_pem_text, read_text};
pub use host::{Clock, Entropy, Host, ManualClock, Network, watch};
pub use message::{
    CallId, Envelope, Failure, Health, Member, MemberChange, MemberRefusal, Obstacles, Push, Reply,
    Request, Response, Standing, Status, Versions, View, gossip, groups, objects, raft, runs,
};
pub use transport::{
    Allowance, Backlog, Channel, Closed, ClusterId, Credentials, DialError, EndpointKeys, FULL,
    Fingerprint, Flush, Founders, FrameError, FrameSink, Hello, Holder, Inbox, Introduction,
    KEEP_ALIVE, Lapse, MAX_FRAME, Outbox, PACE, PendingReply, RESTRICTED_CLIENT, REVOKED, Role,
    STREAMS, StreamKind, TlsError, Traffic, Welcome, certificates_in, client_config, date, dial,
    distrusted, endpoint, expiry_of, for_group, group_of, hang_up, is_issued_under, open_stream,
    server_config,
};
pub use version::{GROUP, RELEASE, downgrade, negotiated};
