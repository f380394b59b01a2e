//! Loopback ports that stay free while their node is down.
//!
//! A port from `bind(0)` will not do: once its node is killed, the kernel may give it to any new
//! socket. So ports are drawn from below the kernel's ephemeral range. Clusters that run side by
//! side keep off each other's by holding the TCP port of the same number, which nothing else uses.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::ops::Range;

use crate::Result;
use crate::error::Doing;

const NUMBERS: Range<u16> = 12_000..32_000;
const ATTEMPTS: usize = 200;

/// A free UDP port on loopback, reserved for as long as this lives.
#[derive(Debug)]
pub struct Port {
    address: SocketAddr,
    _reservation: TcpListener,
}

impl Port {
    /// Finds one.
    pub fn reserve() -> Result<Self> {
        (1..ATTEMPTS)
            .fold(Self::draw(), |drawn, _| drawn.or_else(|_| Self::draw()))
            .doing("find a free port on 127.0.0.1")
    }

    fn draw() -> io::Result<Self> {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, rand::random_range(NUMBERS)));
        let reservation = TcpListener::bind(address)?;
        if is_bound(address)? {
            return Err(io::ErrorKind::AddrInUse.into());
        }
        Ok(Self { address, _reservation: reservation })
    }

    /// The address to bind.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

/// Asks the kernel's table of UDP sockets. A trial bind would not do: a child that another thread
/// is starting gets a copy of the socket, and keeps the port busy after the trial is over.
fn is_bound(address: SocketAddr) -> io::Result<bool> {
    let suffix = format!(":{:04X}", address.port());
    let lists_port = |table: String| {
        let mut locals = table.lines().filter_map(|line| line.split_whitespace().nth(1));
        locals.any(|local| local.ends_with(&suffix))
    };
    let over_ipv6 = std::fs::read_to_string("/proc/net/udp6").is_ok_and(lists_port);
    Ok(over_ipv6 || std::fs::read_to_string("/proc/net/udp").map(lists_port)?)
}
