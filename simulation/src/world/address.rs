//! The names and addresses of machines.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum MachineId {
    Node(u8),
    Client(u8),
    /// Changes the membership, and compares the replicas at the end.
    Admin,
    /// Takes backups.
    Archive,
}

impl fmt::Display for MachineId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Node(number) => write!(f, "n{number}"),
            Self::Client(number) => write!(f, "c{number}"),
            Self::Admin => f.write_str("admin"),
            Self::Archive => f.write_str("archive"),
        }
    }
}

impl fmt::Debug for MachineId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl MachineId {
    pub(crate) fn is_node(self) -> bool {
        matches!(self, Self::Node(_))
    }

    /// Where a node on this machine listens.
    pub(crate) fn node_address(self) -> SocketAddr {
        Port { machine: self, number: 7400 }.address()
    }
}

/// One end of a datagram's journey.
#[derive(Clone, Copy, Debug, Hash)]
pub(crate) struct Port {
    pub(super) machine: MachineId,
    pub(super) number: u16,
}

impl Port {
    pub(super) fn address(self) -> SocketAddr {
        let ip = match self.machine {
            MachineId::Node(number) => [10, 0, 0, number],
            MachineId::Client(number) => [10, 0, 1, number],
            MachineId::Admin => [10, 0, 2, 1],
            MachineId::Archive => [10, 0, 2, 2],
        };
        (ip, self.number).into()
    }

    pub(super) fn at(address: SocketAddr) -> Option<Self> {
        let IpAddr::V4(ip) = address.ip() else { return None };
        let machine = match ip.octets() {
            [10, 0, 0, number] => MachineId::Node(number),
            [10, 0, 1, number] => MachineId::Client(number),
            [10, 0, 2, 1] => MachineId::Admin,
            [10, 0, 2, 2] => MachineId::Archive,
            _ => return None,
        };
        Some(Self { machine, number: address.port() })
    }
}
