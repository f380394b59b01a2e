//! QUIC endpoints, tuned for a data centre where quinn's defaults are for the open internet.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use dsm_consistency::GroupId;
use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use quinn::{
    AckFrequencyConfig, ClientConfig, Endpoint, EndpointConfig, Incoming, MtuDiscoveryConfig,
    ServerConfig, TokioRuntime, TransportConfig, VarInt,
};
use quinn_proto::{ConnectionId, ConnectionIdGenerator, InvalidCid};
use ring::hmac;
use serde::{Deserialize, Serialize};

use crate::{Credentials, Entropy, Host, TlsError};

/// The longest that a connection stays quiet. Also how soon a restarted node gets a packet that it can
/// answer with a reset.
pub const KEEP_ALIVE: Duration = Duration::from_millis(250);
/// Long enough that most acknowledgements travel with a reply. The loss of a lone packet is noticed
/// this much later.
const ACK_DELAY: Duration = Duration::from_millis(10);
const IDLE_TIMEOUT_MS: u32 = 3000;
/// For paths with jumbo frames; others settle at what they carry. quinn hands the kernel ten datagrams
/// at once, and they must fit in 64 KiB.
const MAX_DATAGRAM: u16 = 6400;
/// How many streams one end of a connection may have open.
pub const STREAMS: u32 = 1024;
/// The most bytes in a connection id.
const LONGEST_ID: usize = 20;
const STREAM_WINDOW: u32 = 2 << 20;
/// Larger than a few streams' windows, so that a stalled bulk stream does not stall the rest.
const CONNECTION_WINDOW: u32 = 8 << 20;

/// The secrets with which an endpoint recognizes, and resets, its connections from before a restart.
///
/// A node keeps both on disk. With either one fresh, its peers would notice a restart only at the
/// idle timeout.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct EndpointKeys {
    reset: [u8; 32],
    connection_id: u64,
}

impl EndpointKeys {
    /// Draws new keys.
    pub fn generate(host: &Host) -> Self {
        Self { reset: host.random_bytes(), connection_id: host.entropy.draw() }
    }
}

/// Makes connection ids that an endpoint can tell for its own: four random bytes, and four that sign
/// them. quinn's own generator does the same, but does not draw through the host.
#[derive(Clone)]
struct ConnectionIds {
    key: hmac::Key,
    entropy: Arc<dyn Entropy>,
}

impl ConnectionIds {
    const HALF: usize = 4;

    fn signed(&self, nonce: &[u8]) -> ConnectionId {
        ConnectionId::new(&[nonce, &hmac::sign(&self.key, nonce).as_ref()[..Self::HALF]].concat())
    }
}

impl ConnectionIdGenerator for ConnectionIds {
    fn generate_cid(&mut self) -> ConnectionId {
        self.signed(&self.entropy.draw().to_le_bytes()[..Self::HALF])
    }

    fn validate(&self, id: &ConnectionId) -> Result<(), InvalidCid> {
        id.get(..Self::HALF).filter(|nonce| self.signed(nonce) == *id).map(drop).ok_or(InvalidCid)
    }

    fn cid_len(&self) -> usize {
        2 * Self::HALF
    }

    fn cid_lifetime(&self) -> Option<Duration> {
        None
    }
}

/// `streams` is how many the other end may open. quinn makes room for them all with each connection.
fn transport(streams: u32) -> Arc<TransportConfig> {
    let mut acks = AckFrequencyConfig::default();
    acks.max_ack_delay(Some(ACK_DELAY)).ack_eliciting_threshold(VarInt::from_u32(10));
    let mut discovery = MtuDiscoveryConfig::default();
    discovery.upper_bound(MAX_DATAGRAM);
    let mut transport = TransportConfig::default();
    transport
        .initial_rtt(Duration::from_millis(10))
        .ack_frequency_config(Some(acks))
        .mtu_discovery_config(Some(discovery))
        .keep_alive_interval(Some(KEEP_ALIVE))
        .max_idle_timeout(Some(VarInt::from_u32(IDLE_TIMEOUT_MS).into()))
        .max_concurrent_bidi_streams(streams.into())
        .max_concurrent_uni_streams(0u32.into())
        .datagram_receive_buffer_size(None)
        .stream_receive_window(STREAM_WINDOW.into())
        .receive_window(CONNECTION_WINDOW.into())
        .send_window(CONNECTION_WINDOW.into());
    Arc::new(transport)
}

/// The settings for dialing a node.
pub fn client_config(host: &Host, credentials: &Credentials) -> Result<ClientConfig, TlsError> {
    let tls =
        QuicClientConfig::try_from(credentials.client(host.speaks)?).map_err(TlsError::setup)?;
    let mut config = ClientConfig::new(Arc::new(tls));
    config.transport_config(transport(0));
    Ok(for_group(config, host, GroupId::HOME))
}

/// Makes the settings dial one group of a node.
///
/// The first connection id names the group, so that a node can hand the connection to that group's thread
/// before the handshake. Every release gives the home group an id of the longest kind. One for a data group
/// is a byte shorter, and begins with the group's number.
pub fn for_group(mut config: ClientConfig, host: &Host, group: GroupId) -> ClientConfig {
    // The first packets' keys follow from this id. quinn would draw it from the system, and a late
    // repeat of such a packet would then not replay.
    let host = host.clone();
    config.initial_dst_cid_provider(Arc::new(move || {
        let mut id = host.random_bytes::<LONGEST_ID>();
        if group == GroupId::HOME {
            return ConnectionId::new(&id);
        }
        id[0] = group.0;
        ConnectionId::new(&id[..LONGEST_ID - 1])
    }));
    config
}

/// The group that a new connection is for; see [`for_group`].
pub fn group_of(incoming: &Incoming) -> GroupId {
    let id = incoming.orig_dst_cid();
    if id.len() == LONGEST_ID - 1 { GroupId(id[0]) } else { GroupId::HOME }
}

/// The settings for accepting connections.
pub fn server_config(host: &Host, credentials: &Credentials) -> Result<ServerConfig, TlsError> {
    let tls =
        QuicServerConfig::try_from(credentials.server(host.speaks)?).map_err(TlsError::setup)?;
    let mut config = ServerConfig::with_crypto(Arc::new(tls));
    config.transport_config(transport(STREAMS));
    Ok(config)
}

/// Opens an endpoint. It accepts connections if it has a `server` configuration.
pub async fn endpoint(
    host: &Host,
    address: SocketAddr,
    keys: &EndpointKeys,
    server: Option<ServerConfig>,
) -> io::Result<Endpoint> {
    let key = hmac::Key::new(hmac::HMAC_SHA256, &keys.connection_id.to_le_bytes());
    let ids = ConnectionIds { key, entropy: host.entropy.clone() };
    let mut config = EndpointConfig::new(Arc::new(hmac::Key::new(hmac::HMAC_SHA256, &keys.reset)));
    config
        .max_udp_payload_size(MAX_DATAGRAM)
        .map_err(io::Error::other)?
        .cid_generator(move || Box::new(ids.clone()))
        // The default allows 50 resets a second in all, and a node may have many more clients.
        .min_reset_interval(Duration::ZERO)
        .rng_seed(Some(host.random_bytes()));
    Endpoint::new_with_abstract_socket(
        config,
        server,
        host.network.bind(address).await?,
        Arc::new(TokioRuntime),
    )
}
