//! A UDP socket for quinn that makes fewer system calls than quinn's own.
//!
//! That one costs two more with each exchange. It watches for room to send, so each datagram that
//! leaves is an event that ends the next wait at once. And it reads until it is told that nothing is
//! left, which a short batch has already shown.

use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use quinn::udp::{BATCH_SIZE, RecvMeta, Transmit, UdpSocketState};
use quinn::{AsyncUdpSocket, UdpPoller};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::time::{Sleep, sleep};

const DRAIN: Duration = Duration::from_millis(1);

/// Hands a socket to the caller's tokio runtime.
pub fn register(socket: UdpSocket) -> io::Result<Arc<dyn AsyncUdpSocket>> {
    Ok(Arc::new(Socket::new(socket)?))
}

/// Whether a port is in use, for UDP or for TCP. It is looked up in the kernel's tables of sockets.
///
/// A child that another thread is starting gets a copy of every open socket. So a trial bind could
/// keep the port busy after the trial is over.
pub fn is_taken(address: SocketAddr) -> io::Result<bool> {
    let suffix = format!(":{:04X}", address.port());
    let is_in = |table: &str| -> io::Result<bool> {
        let sockets = std::fs::read_to_string(format!("/proc/net/{table}"))?;
        let mut local_addresses = sockets.lines().filter_map(|line| line.split_whitespace().nth(1));
        Ok(local_addresses.any(|local| local.ends_with(&suffix)))
    };
    // A kernel without IPv6 has no tables for it.
    let over_ipv6 = is_in("udp6").unwrap_or(false) || is_in("tcp6").unwrap_or(false);
    Ok(over_ipv6 || is_in("udp")? || is_in("tcp")?)
}

#[derive(Debug)]
struct Socket {
    /// Watched for reading only.
    io: AsyncFd<UdpSocket>,
    state: UdpSocketState,
    /// Set when a send finds no room, until it is worth trying again.
    is_full: AtomicBool,
}

impl Socket {
    #[expect(unsafe_code, reason = "tokio has no safe way to watch a socket for reading only")]
    fn new(socket: UdpSocket) -> io::Result<Self> {
        let state = UdpSocketState::new((&socket).into())?;
        // SAFETY: a `UdpSocket` owns its descriptor, and this module never swaps it for another.
        let io = unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) }?;
        Ok(Self { io, state, is_full: false.into() })
    }
}

impl AsyncUdpSocket for Socket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(Room { socket: self, draining: None })
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        // It fails only for lack of room, and takes any other failure for a lost datagram.
        let sent = self.state.send(self.io.get_ref().into(), transmit);
        sent.inspect_err(|_| self.is_full.store(true, Ordering::Relaxed))
    }

    fn poll_recv(
        &self,
        context: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        metas: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        loop {
            let mut readiness = ready!(self.io.poll_read_ready(context))?;
            match self.state.recv(self.io.get_ref().into(), buffers, metas) {
                Ok(count) => {
                    // Whatever arrives from now on is a new event.
                    if count < buffers.len().min(BATCH_SIZE) {
                        readiness.clear_ready();
                    }
                    return Poll::Ready(Ok(count));
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => readiness.clear_ready(),
                // quinn would give up the endpoint for an error that concerns one datagram.
                Err(_) => {}
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.io.get_ref().local_addr()
    }

    fn max_transmit_segments(&self) -> usize {
        self.state.max_gso_segments()
    }

    fn max_receive_segments(&self) -> usize {
        self.state.gro_segments()
    }

    fn may_fragment(&self) -> bool {
        self.state.may_fragment()
    }
}

/// One connection's wait for room to send. A full buffer takes the network a while to drain, so a
/// short sleep loses nothing.
#[derive(Debug)]
struct Room {
    socket: Arc<Socket>,
    draining: Option<Pin<Box<Sleep>>>,
}

impl UdpPoller for Room {
    fn poll_writable(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        let Self { socket, draining } = &mut *self;
        if socket.is_full.load(Ordering::Relaxed) {
            ready!(draining.get_or_insert_with(|| Box::pin(sleep(DRAIN))).as_mut().poll(context));
            socket.is_full.store(false, Ordering::Relaxed);
        }
        *draining = None;
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use futures::FutureExt;

    use super::*;

    fn bind() -> Arc<Socket> {
        Arc::new(Socket::new(crate::socket::bind(([127, 0, 0, 1], 0).into()).unwrap()).unwrap())
    }

    #[tokio::test]
    async fn no_datagram_is_left_behind_after_a_full_batch_or_a_short_one() {
        let (socket, sender) = (bind(), UdpSocket::bind("127.0.0.1:0").unwrap());
        for burst in [1, BATCH_SIZE, BATCH_SIZE + 1, 2] {
            (0..burst).for_each(|_| drop(sender.send_to(b"x", socket.local_addr().unwrap())));
            let (mut room, mut metas) = ([[0; 8]; BATCH_SIZE], [RecvMeta::default(); BATCH_SIZE]);
            let (mut buffers, mut received) = (room.each_mut().map(|it| IoSliceMut::new(it)), 0);
            while received < burst {
                let batch = poll_fn(|context| socket.poll_recv(context, &mut buffers, &mut metas));
                let batch = tokio::time::timeout(Duration::from_secs(30), batch);
                received += batch.await.unwrap().unwrap();
            }
            assert_eq!(received, burst);
        }
    }

    #[tokio::test]
    async fn a_sender_waits_for_room_only_after_a_send_found_none() {
        let socket = bind();
        let mut room = socket.clone().create_io_poller();
        let mut has_room = poll_fn(|context| room.as_mut().poll_writable(context));
        assert!((&mut has_room).now_or_never().is_some());
        socket.is_full.store(true, Ordering::Relaxed);
        assert!((&mut has_room).now_or_never().is_none());
        has_room.await.unwrap();
        assert!(!socket.is_full.load(Ordering::Relaxed));
    }
}
