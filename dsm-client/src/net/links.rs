//! A connection to every node of one group, each kept up by a task of its own.
//!
//! Every node pushes its view of the cluster whenever that changes. So the client hears of a new
//! leader, a new member or a new address from whichever node it can reach, without polling.
//!
//! A node that has no link and is not a member is forgotten, even if the config file lists it. While
//! no node at all is in reach, the file is the best that the client knows, and all of it is dialed.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dsm_consistency::group::Group;
use dsm_consistency::{GroupId, Name, NodeId};
use dsm_wire::config::Address;
use dsm_wire::{
    Channel, ClusterId, DialError, EndpointKeys, Founders, FrameError, Hello, Host, Inbox, Member,
    Push, Response, Standing, StreamKind, Traffic, watch,
};
use quinn::{Connection, Endpoint};

use super::Deadline;
use super::certificates::Certificates;
use super::nodes::{Link, Node, Nodes};
use super::reply_loss::ReplyLoss;
use crate::config::Affinity;
use crate::runtime::Runtime;
use crate::{Config, Error, Result};

const REDIAL_DELAY: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub(crate) struct Links {
    pub(crate) group: GroupId,
    /// For a data group, the links of the home group, which know best where each node is.
    home: Option<Arc<Links>>,
    pub(crate) host: Host,
    pub(crate) runtime: Runtime,
    pub(crate) affinity: Affinity,
    pub(crate) traffic: Arc<Traffic>,
    pub(crate) reply_loss: Arc<ReplyLoss>,
    pub(crate) nodes: watch::Sender<Nodes>,
    /// The nodes of the config file.
    listed: BTreeMap<Name, Address>,
    endpoint: Endpoint,
    certificates: Arc<Certificates>,
    /// Fixed by the first member that answers.
    cluster: OnceLock<ClusterId>,
}

impl Links {
    /// Starts dialing every node of the config file.
    pub(crate) async fn start(config: &Config, host: Host, runtime: Runtime) -> Result<Arc<Self>> {
        let keys = EndpointKeys::generate(&host);
        let bind = |address| dsm_wire::endpoint(&host, address, &keys, None);
        let mut endpoint = bind(config.bind.unwrap_or((Ipv6Addr::UNSPECIFIED, 0).into())).await;
        if endpoint.is_err() && config.bind.is_none() {
            endpoint = bind(SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0))).await;
        }
        let links = Arc::new(Self {
            endpoint: endpoint.map_err(|error| {
                Error::config(format!("cannot open a socket: {error}; check `bind`"))
            })?,
            certificates: Certificates::start(config, host.clone(), &runtime).await?,
            listed: config.nodes.clone(),
            affinity: config.affinity.clone(),
            traffic: Arc::default(),
            reply_loss: Arc::default(),
            group: GroupId::HOME,
            home: None,
            nodes: watch::Sender::default(),
            cluster: OnceLock::new(),
            host,
            runtime,
        });
        links.add_listed();
        Ok(links)
    }

    /// The links to a data group, which share the socket. It dials nobody until it is told of the hosts.
    pub(crate) fn for_group(self: &Arc<Self>, group: GroupId) -> Arc<Self> {
        // A node that the program has named need not be one of the group's.
        let affinity =
            self.affinity.node().map_or(Affinity::Any, |node| Affinity::Prefer(node.into()));
        Arc::new(Self {
            group,
            home: Some(self.clone()),
            host: self.host.clone(),
            runtime: self.runtime.subgroup(),
            affinity,
            traffic: self.traffic.clone(),
            reply_loss: self.reply_loss.clone(),
            nodes: watch::Sender::default(),
            listed: BTreeMap::new(),
            endpoint: self.endpoint.clone(),
            certificates: self.certificates.clone(),
            cluster: OnceLock::new(),
        })
    }

    /// Starts dialing the hosts of a data group, whose nodes are among `members`.
    pub(crate) fn add_hosts(self: &Arc<Self>, group: &Group, members: &[Member]) {
        self.cluster.get_or_init(|| Founders(group.founders.clone()).cluster());
        for member in members.iter().filter(|member| group.host(member.id).is_some()) {
            self.add(&member.name, member.address.as_deref().unwrap_or_default());
        }
    }

    /// Waits until some node has let this client in.
    pub(crate) async fn first_contact(&self, deadline: Deadline) -> Result<()> {
        let refuses = |node: &Node| {
            matches!(node.problem, Some(DialError::Certificate(_) | DialError::Format))
        };
        let is_full = |node: &Node| matches!(node.problem, Some(DialError::Full(_)));
        self.wait(deadline, |nodes| {
            let all_refuse = nodes.0.values().all(|node| refuses(node) || is_full(node));
            (nodes.linked().next().is_some() || all_refuse || nodes.revocation().is_some())
                .then_some(())
        })
        .await;
        let nodes = self.nodes.borrow();
        if let Some(revoked) = nodes.revocation() {
            return Err(revoked);
        }
        if nodes.linked().next().is_none() {
            if nodes.0.values().any(is_full) {
                let message = format!("no node takes another client ({})", nodes.describe());
                return Err(Error::LimitReached { message });
            }
            if nodes.0.values().any(refuses) {
                return Err(Error::Denied {
                    message: format!(
                        "the cluster does not accept this client ({})",
                        nodes.describe()
                    ),
                });
            }
            let cause = format!(
                "no node is serving ({}); start the cluster with `dsm cluster up`, or check the addresses",
                nodes.describe()
            );
            return Err(Error::unanswered(false, cause));
        }
        let names: BTreeSet<&str> =
            nodes.0.keys().chain(self.listed.keys()).map(Name::as_str).collect();
        match self.affinity.node() {
            Some(wanted) if !names.contains(wanted) => {
                let names = Vec::from_iter(names);
                Err(Error::invalid(format!(
                    "there is no node {wanted:?}; choose one of {}",
                    names.join(", ")
                )))
            }
            _ => Ok(()),
        }
    }

    /// Waits until `find` finds something among the nodes.
    pub(crate) async fn until<T>(&self, mut find: impl FnMut(&Nodes) -> Option<T>) -> T {
        let mut nodes = self.nodes.subscribe();
        loop {
            if let Some(found) = find(&nodes.borrow_and_update()) {
                return found;
            }
            nodes.changed().await.ok();
        }
    }

    pub(crate) async fn wait<T>(
        &self,
        deadline: Deadline,
        find: impl FnMut(&Nodes) -> Option<T>,
    ) -> Option<T> {
        deadline.within(self.until(find)).await
    }

    /// Opens a stream of calls. It is served while [`Channel::receive`] runs on the inbox.
    pub(crate) async fn open(
        &self,
        connection: &Connection,
        kind: StreamKind,
    ) -> Result<(Arc<Channel>, Inbox<Response>), DialError> {
        let (outbox, inbox) = dsm_wire::open_stream(connection, &kind).await?;
        Ok((Channel::new(outbox, self.traffic.clone()), inbox))
    }

    /// Closing discards what is still queued. That may be a paced store, and its replica would then
    /// miss the last write, so this sends it first.
    pub(crate) async fn send_queued(&self) {
        let channels = |(_, link, _): (_, &Arc<Link>, _)| [link.control.clone(), link.bulk.clone()];
        let mut unsent: Vec<Arc<Channel>> =
            self.nodes.borrow().linked().flat_map(channels).collect();
        unsent.retain(|channel| channel.outbox().queued() > 0);
        if !unsent.is_empty() {
            for channel in &unsent {
                channel.outbox().hurry();
            }
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }

    /// Tells the nodes of every group that this client is leaving, so that they need not wait for a timeout.
    pub(crate) async fn close(&self) {
        self.endpoint.close(0u32.into(), b"");
        Deadline::after(Duration::from_millis(2)).within(self.endpoint.wait_idle()).await;
    }

    fn add_listed(self: &Arc<Self>) {
        for (name, address) in &self.listed {
            self.add(name, address.as_str());
        }
    }

    /// Starts dialing a node, unless that is under way. The config file's address comes first.
    fn add(self: &Arc<Self>, name: &Name, address: &str) {
        if self.nodes.borrow().0.contains_key(name) {
            return;
        }
        let address = self.listed.get(name).map_or(address, Address::as_str).to_owned();
        self.edit(name, |node| node.address = address.clone());
        self.runtime.background(self.clone().keep_linked(name.clone(), address));
    }

    /// Dials a node again and again, until it is known not to be a member.
    async fn keep_linked(self: Arc<Self>, name: Name, address: String) {
        while !self.nodes.borrow().rules_out(&name) {
            let at_home =
                |home: &Arc<Self>| Some(home.nodes.borrow().0.get(&name)?.address.clone());
            let address = self.home.as_ref().and_then(at_home).unwrap_or_else(|| address.clone());
            let Err(problem) = self.serve(&name, &address).await;
            if matches!(problem, DialError::Certificate(_)) {
                self.certificates.handle_refusal();
            }
            tracing::debug!(node = %name, %problem, "no link");
            self.edit(&name, |node| {
                node.link = None;
                node.problem = Some(problem);
            });
            if self.nodes.borrow().linked().next().is_none() {
                self.add_listed();
            }
            tokio::time::sleep(REDIAL_DELAY).await;
        }
        self.nodes.send_modify(|nodes| drop(nodes.0.remove(&name)));
    }

    fn edit(&self, name: &Name, edit: impl FnOnce(&mut Node)) {
        self.nodes.send_modify(|nodes| edit(nodes.0.entry(name.clone()).or_default()));
    }

    /// Dials the listed address, and also the one that the node has told its peers, if it has moved.
    async fn dial(
        &self,
        name: &Name,
        listed: &str,
    ) -> Result<(Connection, NodeId, String), DialError> {
        let member = |nodes: &Nodes| Member::named(nodes.members(), name).cloned();
        // A node may have had another replica of a data group since the client last heard from that group.
        let known = member(&self.nodes.borrow()).filter(|_| self.home.is_none());
        let hello = Hello {
            cluster: self.cluster.get().copied(),
            node: known.map(|member| member.id),
            from: None,
        };
        let tls = dsm_wire::for_group(self.certificates.tls(), &self.host, self.group);
        let attempt = async |address: String| {
            let (connection, welcome) =
                dsm_wire::dial(&self.host, &self.endpoint, &tls, &address, &hello).await?;
            let cluster = hello.check(&welcome)?;
            if welcome.name != *name {
                return Err(DialError::OtherNode(welcome.name));
            }
            if *self.cluster.get_or_init(|| cluster) != cluster {
                return Err(DialError::OtherCluster(cluster));
            }
            Ok((connection, welcome.node, address))
        };
        let moved = |nodes: &Nodes| member(nodes)?.address.filter(|address| address != listed);
        let mut at_new = std::pin::pin!(async { attempt(self.until(moved).await).await });
        let mut at_listed = std::pin::pin!(attempt(listed.to_owned()));
        tokio::select! {
            biased;
            dialed = &mut at_listed => match dialed {
                Err(problem) if moved(&self.nodes.borrow()).is_some() => at_new.await.or(Err(problem)),
                dialed => dialed,
            },
            dialed = &mut at_new => match dialed {
                Err(_) => at_listed.await,
                dialed => dialed,
            },
        }
    }

    /// Makes a link and serves it until it breaks.
    async fn serve(
        self: &Arc<Self>,
        name: &Name,
        listed: &str,
    ) -> Result<std::convert::Infallible, DialError> {
        let (connection, id, address) = self.dial(name, listed).await?;
        let (control, control_inbox) = self.open(&connection, StreamKind::Control).await?;
        let (bulk, bulk_inbox) = self.open(&connection, StreamKind::Calls).await?;
        let link = Arc::new(Link { id, connection, control, bulk });
        let observe = |push| {
            let Push::View(view) = push else { return };
            for member in &view.members {
                if let Some(address) = &member.address {
                    self.add(&member.name, address);
                }
            }
            self.edit(name, |node| {
                *node =
                    Node { address: address.clone(), link: Some(link.clone()), view, problem: None }
            });
        };
        // A node and its replacement share a name, and there is one link for each name. So the link to
        // the old node ends once the new one is a voter or a replica, and the next dial finds that.
        let is_replaced = |nodes: &Nodes| {
            let namesakes = || nodes.members().iter().filter(|member| member.name == *name);
            let is_leaving =
                namesakes().any(|member| member.id == id && member.standing == Standing::Leaving);
            let is_in_place =
                |member: &Member| member.voter || member.standing == Standing::Replica;
            (is_leaving && namesakes().any(|member| member.id != id && is_in_place(member)))
                .then_some(())
        };
        let ended = tokio::select! {
            biased;
            ended = link.control.receive(control_inbox, observe) => ended,
            ended = link.bulk.receive(bulk_inbox, drop) => ended,
            () = self.until(is_replaced) => FrameError::Ended,
        };
        Err(dsm_wire::hang_up(&link.connection, &ended))
    }
}
