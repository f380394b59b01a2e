//! This node's endpoint and certificates, with which it makes its outgoing connections.

use std::sync::Arc;

use dsm_consistency::{Format, GroupId};
use dsm_wire::{Credentials, DialError, Fingerprint, Hello, Host, TlsError, Welcome, watch};
use parking_lot::Mutex;
use quinn::{Connection, Endpoint};

/// The dialers of a node's groups share everything but `group`.
#[derive(Clone)]
pub(crate) struct Dialer {
    group: GroupId,
    host: Host,
    endpoint: Endpoint,
    tls: Arc<Mutex<quinn::ClientConfig>>,
    credentials: Arc<watch::Sender<Credentials>>,
}

impl Dialer {
    pub(crate) fn new(
        host: Host,
        endpoint: Endpoint,
        credentials: Credentials,
    ) -> Result<Self, TlsError> {
        let tls = Arc::new(dsm_wire::client_config(&host, &credentials)?.into());
        let credentials = Arc::new(watch::Sender::new(credentials));
        Ok(Self { group: GroupId::HOME, host, endpoint, tls, credentials })
    }

    pub(crate) fn for_group(&self, group: GroupId) -> Self {
        Self { group, ..self.clone() }
    }

    pub(crate) fn endpoint(&self) -> &Endpoint {
        &self.endpoint
    }

    pub(super) async fn dial(
        &self,
        address: &str,
        hello: &Hello,
    ) -> Result<(Connection, Welcome), DialError> {
        let tls = dsm_wire::for_group(self.tls.lock().clone(), &self.host, self.group);
        dsm_wire::dial(&self.host, &self.endpoint, &tls, address, hello).await
    }

    /// Asks whoever is at an address who it is, member or not. Also returns the latest format that
    /// it shares with this node.
    pub(super) async fn probe(&self, address: &str) -> Result<(Welcome, Format), DialError> {
        let (connection, welcome) = self.dial(address, &Hello::default()).await?;
        Ok((welcome, dsm_wire::negotiated(&connection)))
    }

    /// The latest format that this node speaks.
    pub(crate) fn speaks(&self) -> Format {
        self.host.speaks
    }

    pub(crate) fn credentials(&self) -> watch::Receiver<Credentials> {
        self.credentials.subscribe()
    }

    pub(crate) fn fingerprint(&self) -> Fingerprint {
        self.credentials.borrow().fingerprint()
    }

    /// What the certificate files hold, if they have changed; see [`Credentials::reload`].
    pub(crate) async fn reload_credentials(&self) -> Result<Option<Credentials>, TlsError> {
        let current = self.credentials.borrow().clone();
        current.reload(&self.host).await
    }

    /// Uses new certificates for every later connection, in either direction.
    pub(crate) fn set_credentials(&self, new: Credentials) -> Result<(), TlsError> {
        let server = dsm_wire::server_config(&self.host, &new)?;
        let client = dsm_wire::client_config(&self.host, &new)?;
        self.endpoint.set_server_config(Some(server));
        *self.tls.lock() = client;
        self.credentials.send_replace(new);
        Ok(())
    }
}
