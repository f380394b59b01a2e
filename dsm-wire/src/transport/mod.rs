//! Carrying messages: TLS and QUIC at the bottom, then connections, frames, and calls on a stream.

mod channel;
mod frame;
mod handshake;
mod outbox;
mod quic;
mod tls;
mod validity;

pub use channel::{Channel, Closed, PendingReply, Traffic};
pub use frame::{Allowance, FrameError, Inbox, MAX_FRAME};
pub use handshake::{
    ClusterId, DialError, FULL, Founders, Hello, Introduction, StreamKind, Welcome, dial, hang_up,
    open_stream,
};
pub use outbox::{Backlog, Flush, FrameSink, Outbox, PACE};
pub use quic::{
    EndpointKeys, KEEP_ALIVE, STREAMS, client_config, endpoint, for_group, group_of, server_config,
};
pub use tls::{
    Credentials, Fingerprint, Role, TlsError, certificates_in, distrusted, is_issued_under,
};
pub use validity::Lapse;
