//! A node's address, as a config file gives it.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

/// Where a node can be reached: `host:port`, with an IPv6 address in brackets.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Address(String);

/// The text is not an [`Address`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "{0:?} is not an address; write it like \"db1.example:7400\", \"10.0.0.1:7400\" or \"[fd00::1]:7400\""
)]
pub struct AddressError(String);

impl Address {
    /// The text.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The port.
    pub fn port(&self) -> u16 {
        self.0.rsplit(':').next().and_then(|port| port.parse().ok()).unwrap_or_default()
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        Self(address.to_string())
    }
}

impl TryFrom<String> for Address {
    type Error = AddressError;

    fn try_from(text: String) -> Result<Self, AddressError> {
        let is_name = |host: &str| {
            (1..=253).contains(&host.len())
                && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
        };
        match text.trim().rsplit_once(':').map(|(host, port)| (host, port.parse::<u16>())) {
            Some((host, Ok(1..))) if is_name(host) || text.trim().parse::<SocketAddr>().is_ok() => {
                Ok(Self(text.trim().to_owned()))
            }
            _ => Err(AddressError(text)),
        }
    }
}
