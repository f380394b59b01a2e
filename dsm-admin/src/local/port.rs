//! Loopback ports that stay free while their node is down.
//!
//! The kernel may give a port from `bind(0)` to any new socket once its node is killed. So ports are
//! drawn from below the kernel's ephemeral range. A cluster reserves a port against other clusters by
//! binding its *twin*, a port at a fixed distance from it. The port itself stays free, for UDP and for
//! the node's monitoring over TCP.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::Range;

use dsm_platform::socket::is_taken;

use crate::Result;
use crate::error::IoContext;

const NUMBERS: Range<u16> = 12_000..32_000;
const TWIN_DISTANCE: u16 = NUMBERS.end - NUMBERS.start;
const ATTEMPTS: usize = 200;

/// A port on loopback that is free for UDP and TCP, reserved for as long as this lives.
#[derive(Debug)]
pub struct Port {
    address: SocketAddr,
    _twin: UdpSocket,
}

impl Port {
    /// Reserves a port that is drawn at random.
    pub fn reserve() -> Result<Self> {
        for _ in 1..ATTEMPTS {
            if let Ok(port) = Self::draw() {
                return Ok(port);
            }
        }
        Self::draw().context("find a free port on 127.0.0.1")
    }

    fn draw() -> io::Result<Self> {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, rand::random_range(NUMBERS)));
        let twin = UdpSocket::bind((address.ip(), address.port() + TWIN_DISTANCE))?;
        if is_taken(address)? {
            return Err(io::ErrorKind::AddrInUse.into());
        }
        Ok(Self { address, _twin: twin })
    }

    /// The address to bind.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}
