//! Carrying messages: TLS and QUIC at the bottom, then connections, frames, and calls on a stream.

mod channel;
mod frame;
mod handshake;
mod holder;
mod outbox;
mod quic;
mod tls;
mod validity;
mod verifier;

pub use channel::{Channel, Closed, PendingReply, Traffic};
pub use frame::{Allowance, FrameError, Inbox, MAX_FRAME};
pub use handshake::{
    ClusterId, DialError, FULL, Founders, Hello, Introduction, REVOKED, StreamKind, Welcome, dial,
    hang_up, open_stream,
};
pub use holder::{Holder, Role};
pub use outbox::{Backlog, Flush, FrameSink, Outbox, PACE};
pub use quic::{
    EndpointKeys, KEEP_ALIVE, STREAMS, client_config, endpoint, for_group, group_of, server_config,
};
pub use tls::{
    Credentials, Fingerprint, TlsError, certificates_in, distrusted, expiry_of, is_issued_under,
};
pub use validity::{Lapse, date};
pub use verifier::RESTRICTED_CLIENT;
