//! The sockets of one program, in the form that quinn wants.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, IoSliceMut};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures::future::BoxFuture;
use parking_lot::Mutex;
use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, UdpPoller};

use super::address::{MachineId, Port};
use crate::chance::Chance;

#[derive(Clone, Debug)]
pub(super) struct Datagram {
    pub(super) from: Port,
    pub(super) to: Port,
    pub(super) bytes: Arc<[u8]>,
}

#[derive(Debug, Default)]
struct Inbox {
    datagrams: VecDeque<Datagram>,
    reader: Option<Waker>,
}

#[derive(Debug, Default)]
struct Queues {
    inboxes: BTreeMap<u16, Inbox>,
    sent: Vec<Datagram>,
}

#[derive(Clone, Debug)]
pub(super) struct Sockets {
    machine: MachineId,
    chance: Chance,
    queues: Arc<Mutex<Queues>>,
}

impl Sockets {
    pub(super) fn new(machine: MachineId, chance: Chance) -> Self {
        Self { machine, chance, queues: Arc::default() }
    }

    pub(super) fn deliver(&self, datagram: Datagram) {
        if let Some(inbox) = self.queues.lock().inboxes.get_mut(&datagram.to.number) {
            inbox.datagrams.push_back(datagram);
            if let Some(reader) = inbox.reader.take() {
                reader.wake();
            }
        }
    }

    pub(super) fn take_sent(&self) -> Vec<Datagram> {
        std::mem::take(&mut self.queues.lock().sent)
    }
}

impl dsm_wire::Network for Sockets {
    fn bind(&self, address: SocketAddr) -> BoxFuture<'_, io::Result<Arc<dyn AsyncUdpSocket>>> {
        Box::pin(async move {
            if address.is_ipv6() {
                return Err(io::ErrorKind::Unsupported.into());
            }
            let (inboxes, mut number) = (&mut self.queues.lock().inboxes, address.port());
            while number == 0 || inboxes.contains_key(&number) && address.port() == 0 {
                number = self.chance.within(32_768..61_000);
            }
            inboxes.insert(number, Inbox::default());
            let port = Port { machine: self.machine, number };
            Ok(Arc::new(Socket { port, queues: self.queues.clone() }) as _)
        })
    }

    fn resolve<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Vec<SocketAddr>>> {
        Box::pin(async move { Ok(vec![address.parse().map_err(io::Error::other)?]) })
    }
}

#[derive(Debug)]
struct Socket {
    port: Port,
    queues: Arc<Mutex<Queues>>,
}

impl Drop for Socket {
    fn drop(&mut self) {
        let inbox = self.queues.lock().inboxes.remove(&self.port.number);
        drop(inbox);
    }
}

impl AsyncUdpSocket for Socket {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(AlwaysWritable)
    }

    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        let datagram = |to| Datagram { from: self.port, to, bytes: transmit.contents.into() };
        self.queues.lock().sent.extend(Port::at(transmit.destination).map(datagram));
        Ok(())
    }

    fn poll_recv(
        &self,
        context: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        metadata: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        let mut queues = self.queues.lock();
        let inbox = queues.inboxes.entry(self.port.number).or_default();
        let Some(Datagram { from, bytes, .. }) = inbox.datagrams.pop_front() else {
            inbox.reader = Some(context.waker().clone());
            return Poll::Pending;
        };
        let len = bytes.len();
        buffers[0][..len].copy_from_slice(&bytes);
        metadata[0] = RecvMeta { addr: from.address(), len, stride: len, ..RecvMeta::default() };
        Poll::Ready(Ok(1))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.port.address())
    }
}

#[derive(Debug)]
struct AlwaysWritable;

impl UdpPoller for AlwaysWritable {
    fn poll_writable(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
