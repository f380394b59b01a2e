//! Accepting connections: the greeting, who the other end is, and whether there is room for it.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dsm_consistency::{Format, NodeId};
use dsm_wire::config::NodeLimits;
use dsm_wire::{
    ClusterId, Credentials, FULL, Founders, Hello, Holder, Inbox, Outbox, REVOKED, Role, Welcome,
    watch,
};
use parking_lot::Mutex;
use quinn::Incoming;
use tokio::sync::{Semaphore, mpsc};

use super::access::{Audit, Caller};
use super::budget::NodeBudget;
use super::connection::{Connection, REFUSED, close, refuse, refuse_if_malformed};
use super::health;
use crate::node::Node;
use crate::runs::Runs;
use crate::storage::{Identity, ShutOutCause};
use crate::tasks::Tasks;

/// How long a new connection has to say hello, and to hang up if it is not let in.
const GREETING_TIMEOUT: Duration = Duration::from_secs(3);
/// How many connections may be in their handshake at once.
const MAX_HANDSHAKES: usize = 256;

/// The limits on clients and the log of their acts, which all of a node's groups share.
pub(crate) struct Admission {
    max_clients: usize,
    /// One for each connection that clients may have. Peers need none, so clients cannot lock them out.
    client_permits: Semaphore,
    budget: NodeBudget,
    audit: Arc<Audit>,
}

impl Admission {
    pub(crate) fn new(limits: &NodeLimits) -> Self {
        let max_clients = limits.connections.min(Semaphore::MAX_PERMITS);
        Self {
            max_clients,
            client_permits: Semaphore::new(max_clients),
            budget: NodeBudget::new(limits),
            audit: Arc::default(),
        }
    }
}

/// Accepts the connections of one group.
pub(crate) struct Listener {
    /// Its `members` are left empty here, and filled in from the view.
    welcome: Mutex<Welcome>,
    node: OnceLock<Arc<Node>>,
    admission: Arc<Admission>,
    runs: Arc<Runs>,
    credentials: watch::Receiver<Credentials>,
    tasks: Tasks,
}

impl Listener {
    /// Starts accepting. Until [`Listener::admit`], the node only says who it is.
    pub(crate) fn start(
        incoming: mpsc::Receiver<Incoming>,
        identity: &Identity,
        admission: Arc<Admission>,
        runs: Arc<Runs>,
        credentials: watch::Receiver<Credentials>,
        tasks: Tasks,
    ) -> Arc<Self> {
        let welcome = Welcome {
            name: identity.name.clone(),
            node: identity.node,
            founders: identity.founders.clone(),
            cluster: None,
            members: Vec::new(),
        };
        let listener = Arc::new(Self {
            welcome: welcome.into(),
            node: OnceLock::new(),
            admission,
            runs,
            credentials,
            tasks,
        });
        listener.tasks.spawn(listener.clone().accept(incoming));
        listener
    }

    /// This node has durably accepted a list of founders.
    pub(crate) fn set_founders(&self, founders: Founders) {
        self.welcome.lock().founders = Some(founders);
    }

    /// This node is a member, and serves from now on.
    pub(crate) fn admit(&self, cluster: ClusterId, node: Arc<Node>) {
        self.node.get_or_init(|| node);
        self.welcome.lock().cluster = Some(cluster);
    }

    pub(crate) fn node(&self) -> Option<&Arc<Node>> {
        self.node.get()
    }

    /// How many clients are connected.
    pub(super) fn clients(&self) -> usize {
        self.admission.max_clients - self.admission.client_permits.available_permits()
    }

    pub(super) fn id(&self) -> NodeId {
        self.welcome.lock().node
    }

    pub(super) fn shut_out_cause(&self) -> Option<ShutOutCause> {
        self.runs.shut_out_cause()
    }

    /// `None` if the node serves every model.
    pub(super) fn why_not_ready(&self) -> Option<String> {
        match (self.shut_out_cause(), self.node()) {
            (Some(cause), _) => Some(cause.to_string()),
            (None, Some(node)) => health::why_not_ready(node),
            (None, None) => {
                Some("not a member: its cluster has not formed, or has not admitted it".into())
            }
        }
    }

    fn welcome(&self) -> Welcome {
        let mut welcome = self.welcome.lock().clone();
        if let Some(node) = self.node() {
            welcome.members = node.log().leadership().view().staying().map(|it| it.id).collect();
        }
        welcome
    }

    async fn accept(self: Arc<Self>, mut arrivals: mpsc::Receiver<Incoming>) {
        let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
        while let Some(incoming) = arrivals.recv().await {
            let Ok(permit) = handshakes.clone().try_acquire_owned() else {
                incoming.refuse();
                continue;
            };
            let listener = self.clone();
            self.tasks.spawn(async move {
                let greeted =
                    tokio::time::timeout(GREETING_TIMEOUT, listener.greet(incoming)).await;
                drop(permit);
                if let Ok(Some((connection, greeting))) = greeted {
                    listener.serve(connection, greeting).await;
                }
            });
        }
    }

    /// Returns the connection if it may be served, with the stream on which it awaits its welcome.
    async fn greet(&self, incoming: Incoming) -> Option<(Connection, Outbox)> {
        let from = incoming.remote_address();
        let quic = match incoming.await {
            Ok(quic) => quic,
            Err(error) => {
                tracing::info!(target: "handshakes", %from, %error, "a handshake failed");
                return None;
            }
        };
        let (send, receive) = quic.accept_bi().await.ok()?;
        let hello: Hello = match Inbox::new(receive).next().await {
            Ok(hello) => hello,
            Err(error) => {
                refuse_if_malformed(&quic, error);
                return None;
            }
        };
        if let Some(cause) = self.shut_out_cause() {
            turn_away(&quic, cause);
            return None;
        }
        let format = dsm_wire::negotiated(&quic);
        let greeting = Outbox::new(send, format);
        let welcome = self.welcome();
        let (Some(node), Ok(_)) = (self.node(), hello.check(&welcome)) else {
            // The dialer makes the same check, and learns from the welcome what is wrong.
            greeting.send(&welcome);
            quic.closed().await;
            return None;
        };
        let Some(mut holder) = Holder::of_peer(&quic) else {
            refuse(&quic, "the certificate carries no dsm role; use one that the cluster issued");
            return None;
        };
        let is_revocable = holder.is_revocable();
        let peer = hello.cluster.and(hello.from).filter(|_| holder.role == Role::Node);
        // An upgrade that is not applied does not count: an old leader may yet overwrite it.
        let needed = node.log().format();
        if peer.is_some() && format < needed {
            refuse(
                &quic,
                format!(
                    "the cluster has format {needed}; restart this node with a release that speaks it"
                ),
            );
            return None;
        }
        // A node's certificate alone does not make a member: its disk may have been wiped.
        if holder.role == Role::Node && peer.is_none() {
            holder.role = Role::Client;
        }
        let caller = Caller::new(holder, quic.remote_address(), self.admission.audit.clone());
        let budget = self.admission.budget.for_connection();
        Some((
            Connection { node: node.clone(), quic, format, caller, is_revocable, peer, budget },
            greeting,
        ))
    }

    /// Serves a connection until it ends, or its holder is revoked.
    async fn serve(&self, connection: Connection, greeting: Outbox) {
        let connection = Arc::new(connection);
        let Connection { node, quic, caller, is_revocable, .. } = &*connection;
        let name = &caller.holder.name;
        tokio::select! {
            biased;
            () = node.revocations().revoked(name), if *is_revocable => {
                let why = format!("the certificate of {name} has been revoked; have one issued under another name");
                caller.record_denial(node, &why);
                quic.close(REVOKED, why.as_bytes());
            }
            () = self.welcome_and_serve(&connection, greeting) => {}
        }
    }

    async fn welcome_and_serve(&self, connection: &Arc<Connection>, greeting: Outbox) {
        let permits = u32::from(connection.peer.is_none());
        let Ok(_permit) = self.admission.client_permits.try_acquire_many(permits) else {
            let limit = self.admission.max_clients;
            let why = format!(
                "the node is at its limit of {limit} connections; close a client, or raise `limits.connections`"
            );
            return close(&connection.quic, FULL, &why);
        };
        let is_old_client = connection.peer.is_none() && connection.format == Format::V1;
        let _old_client = is_old_client.then(|| connection.node.hosted().old_clients.begin());
        greeting.send(&self.welcome());
        drop(greeting);
        tokio::select! {
            biased;
            _ = self.runs.until_shut_out() => {}
            () = connection.clone().serve(self.credentials.clone()) => {}
        }
        // This also covers a connection whose own meeting has shut the node out.
        if let Some(cause) = self.shut_out_cause() {
            turn_away(&connection.quic, cause);
        }
    }
}

/// Every release shows why a connection was closed, so the reason reaches the status and peers' logs.
fn turn_away(quic: &quinn::Connection, cause: ShutOutCause) {
    quic.close(REFUSED, cause.to_string().as_bytes());
}
