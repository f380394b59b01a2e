//! quinn's own socket.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;

use quinn::{AsyncUdpSocket, Runtime, TokioRuntime};

/// Hands a socket to the caller's tokio runtime.
pub fn register(socket: UdpSocket) -> io::Result<Arc<dyn AsyncUdpSocket>> {
    TokioRuntime.wrap_udp_socket(socket)
}

/// Whether a port is in use, for UDP or for TCP.
pub fn is_taken(address: SocketAddr) -> io::Result<bool> {
    match UdpSocket::bind(address).and_then(|_| TcpListener::bind(address)) {
        Ok(_) => Ok(false),
        Err(error) if error.kind() == ErrorKind::AddrInUse => Ok(true),
        Err(error) => Err(error),
    }
}
