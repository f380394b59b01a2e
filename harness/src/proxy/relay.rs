//! The proxy's sockets, and the tasks that move packets between them.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use socket2::SockRef;
use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::task::AbortHandle;

use super::links::{Datagram, Links};
use crate::Party;

/// More than QUIC puts into one datagram.
const MAX_DATAGRAM: usize = 2048;
const SOCKET_BUFFER: usize = 4 << 20;
/// The most fronts for [`Party::Others`]. The oldest makes way, and its client reconnects.
const MAX_OTHERS: usize = 128;

#[derive(Debug)]
pub(super) struct Packet {
    through: Arc<UdpSocket>,
    to: SocketAddr,
    bytes: Vec<u8>,
}

impl Datagram for Packet {
    fn bytes(&self) -> usize {
        self.bytes.len()
    }
}

impl Packet {
    pub(super) fn send(self) {
        // A full buffer loses the packet, as it would on a network.
        self.through.send_to(&self.bytes, self.to).ok();
    }
}

/// The socket that stands in for one real address.
#[derive(Debug)]
struct Front {
    party: Party,
    socket: Arc<UdpSocket>,
    receiver: AbortHandle,
}

impl Drop for Front {
    fn drop(&mut self) {
        self.receiver.abort();
    }
}

#[derive(Debug, Default)]
struct Fronts {
    by_real_address: HashMap<SocketAddr, Front>,
    others: VecDeque<SocketAddr>,
}

#[derive(Debug)]
pub(super) struct Relay {
    pub(super) links: Mutex<Links<Packet>>,
    fronts: Mutex<Fronts>,
    sooner: Notify,
    runtime: Handle,
}

impl Relay {
    pub(super) fn new(seed: u64, runtime: Handle) -> Arc<Self> {
        let links = Mutex::new(Links::new(seed));
        Arc::new(Self { links, fronts: Mutex::default(), sooner: Notify::new(), runtime })
    }

    /// Opens a front for the party at `real`, in place of any it had, and returns its address.
    pub(super) fn admit(
        self: &Arc<Self>,
        party: Party,
        real: SocketAddr,
    ) -> io::Result<SocketAddr> {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
        socket.set_nonblocking(true)?;
        SockRef::from(&socket).set_recv_buffer_size(SOCKET_BUFFER)?;
        SockRef::from(&socket).set_send_buffer_size(SOCKET_BUFFER)?;
        let (address, _inside) = (socket.local_addr()?, self.runtime.enter());
        let inbound = tokio::net::UdpSocket::from_std(socket.try_clone()?)?;
        let receiver =
            self.runtime.spawn(self.clone().receive(inbound, party, real)).abort_handle();

        let Fronts { by_real_address, others } = &mut *self.fronts.lock();
        if party == Party::Others {
            others.push_back(real);
            if others.len() > MAX_OTHERS {
                others.pop_front().map(|oldest| by_real_address.remove(&oldest));
            }
        } else {
            by_real_address.retain(|_, front| front.party != party);
        }
        by_real_address.insert(real, Front { party, socket: Arc::new(socket), receiver });
        Ok(address)
    }

    fn front_of(&self, real: SocketAddr) -> Option<(Party, Arc<UdpSocket>)> {
        self.fronts.lock().by_real_address.get(&real).map(|it| (it.party, it.socket.clone()))
    }

    async fn receive(self: Arc<Self>, front: tokio::net::UdpSocket, to: Party, real: SocketAddr) {
        let mut buffer = [0; MAX_DATAGRAM];
        loop {
            let Ok((len, source)) = front.recv_from(&mut buffer).await else { continue };
            let sender = self.front_of(source).or_else(|| {
                self.admit(Party::Others, source).ok()?;
                self.front_of(source)
            });
            let Some((from, through)) = sender else { continue };
            let packet = Packet { through, to: real, bytes: buffer[..len].to_vec() };
            let mut links = self.links.lock();
            let due = links.next_due();
            match links.handle_packet(Instant::now(), from, to, packet) {
                Some(packet) => packet.send(),
                None if links.next_due() != due => self.sooner.notify_one(),
                None => {}
            }
        }
    }

    /// Sends each delayed packet when it is due. It never returns.
    pub(super) async fn send_delayed(&self) {
        loop {
            let next = {
                let mut links = self.links.lock();
                std::iter::from_fn(|| links.poll_due(Instant::now())).for_each(Packet::send);
                links.next_due()
            };
            match next {
                Some(due) => {
                    drop(tokio::time::timeout_at(due.into(), self.sooner.notified()).await)
                }
                None => self.sooner.notified().await,
            }
        }
    }
}
