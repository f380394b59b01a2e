//! UDP sockets for quinn, and the ports that they take.

#[cfg(target_os = "linux")]
mod linux;
#[cfg(any(test, not(target_os = "linux")))]
mod portable;

use std::io;
use std::net::{SocketAddr, UdpSocket};

#[cfg(target_os = "linux")]
pub use linux::{is_taken, register};
#[cfg(not(target_os = "linux"))]
pub use portable::{is_taken, register};
use socket2::{Domain, Socket, Type};

/// The default buffers drop packets under bulk writes. Linux grants as much as it allows, and macOS refuses
/// a size that is over its limit. So each of these is tried in turn.
const BUFFERS: [usize; 3] = [4 << 20, 2 << 20, 1 << 20];

/// Opens a socket with large buffers. One for IPv6 reaches IPv4 addresses too.
pub fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    for size in BUFFERS {
        if socket.set_recv_buffer_size(size).and(socket.set_send_buffer_size(size)).is_ok() {
            break;
        }
    }
    socket.bind(&address.into())?;
    Ok(socket.into())
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;
    use std::io::IoSliceMut;
    use std::net::TcpListener;

    use quinn::udp::RecvMeta;

    use super::*;

    const ANY_PORT: &str = "127.0.0.1:0";

    #[tokio::test]
    async fn a_registered_socket_receives() {
        for register in [register, portable::register] {
            let socket = register(bind(ANY_PORT.parse().unwrap()).unwrap()).unwrap();
            UdpSocket::bind(ANY_PORT).unwrap().send_to(b"x", socket.local_addr().unwrap()).unwrap();
            let mut room = [0; 8];
            let mut buffers = [IoSliceMut::new(&mut room)];
            let mut metas = [RecvMeta::default()];
            poll_fn(|context| socket.poll_recv(context, &mut buffers, &mut metas)).await.unwrap();
            assert_eq!(room[..metas[0].len], *b"x");
        }
    }

    #[test]
    fn a_port_is_taken_by_either_protocol() {
        let udp = UdpSocket::bind(ANY_PORT).unwrap();
        let tcp = TcpListener::bind(ANY_PORT).unwrap();
        for is_taken in [is_taken, portable::is_taken] {
            assert!(is_taken(udp.local_addr().unwrap()).unwrap());
            assert!(is_taken(tcp.local_addr().unwrap()).unwrap());
            let is_free = |port| !is_taken(([127, 0, 0, 1], port).into()).unwrap();
            assert!((11_000..11_100).any(is_free));
        }
    }
}
