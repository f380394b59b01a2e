//! A temporary cluster of real node processes, for a test or a demo.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::path::PathBuf;
use std::time::Duration;

use dsm_admin::{Folder, Lifetime, Node, Plan, Port, Processes, Site};
use dsm_client::{Client, Config, NodeStatus};
use dsm_wire::config::{NodeLimits, Tuning};
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::time::{Instant, sleep};

use crate::{Error, PATIENCE, Party, Proxy, Result, wait_for};

/// Says what [`Cluster`] to start.
#[derive(Clone, Debug)]
#[must_use]
pub struct ClusterBuilder {
    binary: PathBuf,
    environment: BTreeMap<String, String>,
    nodes: usize,
    proxied: bool,
    seed: u64,
    plan: Plan,
}

impl ClusterBuilder {
    /// The number of nodes. The default is three.
    pub fn nodes(self, nodes: usize) -> Self {
        Self { nodes, ..self }
    }

    /// Sends all traffic through a [`Proxy`].
    pub fn proxied(self) -> Self {
        Self { proxied: true, ..self }
    }

    /// The seed of the proxy's losses.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Sets a variable in every node's environment.
    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.environment.insert(name.to_owned(), value.to_owned());
        self
    }

    /// Changes every node's `[limits]`.
    pub fn limits(mut self, edit: impl FnOnce(&mut NodeLimits)) -> Self {
        edit(&mut self.plan.limits);
        self
    }

    /// Changes every node's `[tuning]`.
    pub fn tuning(mut self, edit: impl FnOnce(&mut Tuning)) -> Self {
        edit(&mut self.plan.tuning);
        self
    }

    /// Makes the cluster's folder, and starts no node.
    pub fn prepare(mut self) -> Result<Cluster> {
        let network = Network {
            proxy: self.proxied.then(|| Proxy::start(self.seed)).transpose()?,
            ports: Mutex::default(),
            clients: Mutex::default(),
        };
        for node in Node::first(self.nodes) {
            self.plan.sites.insert(node, network.site(node.into())?);
        }
        let home = TempDir::with_prefix("dsm-")
            .map_err(|error| Error::TemporaryFolder { parent: std::env::temp_dir(), error })?;
        let folder = Folder::open_or_create(home.path(), &self.plan)?;
        let processes = Processes::new(&self.binary, folder, Lifetime::Temporary)?
            .with_environment(self.environment);
        Ok(Cluster { processes, network, plan: Mutex::new(self.plan), _home: home })
    }

    /// Starts the cluster, and waits until every node serves.
    pub async fn start(self) -> Result<Cluster> {
        let cluster = self.prepare()?;
        for node in cluster.nodes() {
            cluster.start(node).await?;
        }
        cluster.serving().await?;
        Ok(cluster)
    }
}

#[derive(Debug)]
struct Network {
    proxy: Option<Proxy>,
    ports: Mutex<Vec<Port>>,
    clients: Mutex<Vec<Party>>,
}

impl Network {
    fn site(&self, party: Party) -> Result<Site> {
        let port = Port::reserve()?;
        let real = port.address();
        self.ports.lock().push(port);
        Ok(match &self.proxy {
            Some(proxy) => Site { address: proxy.admit(party, real)?, listen: Some(real) },
            None => Site { address: real, listen: None },
        })
    }
}

/// A cluster that leaves no process and no file behind, however this program ends.
///
/// It dereferences to its [`Processes`], which kill, stop, start, pause and resume the nodes. If it
/// is dropped by a panic, it prints the end of each node's log.
#[derive(Debug)]
pub struct Cluster {
    processes: Processes,
    network: Network,
    plan: Mutex<Plan>,
    _home: TempDir,
}

impl Deref for Cluster {
    type Target = Processes;

    fn deref(&self) -> &Processes {
        &self.processes
    }
}

impl Cluster {
    /// Three nodes with no proxy, unless the builder is told otherwise. `binary` is the `dsm` command.
    pub fn builder(binary: impl Into<PathBuf>) -> ClusterBuilder {
        let (binary, plan) = (binary.into(), Plan::default());
        ClusterBuilder {
            binary,
            environment: BTreeMap::new(),
            nodes: 3,
            proxied: false,
            seed: 0,
            plan,
        }
    }

    /// Every node, running or not.
    pub fn nodes(&self) -> Vec<Node> {
        self.plan.lock().sites.keys().copied().collect()
    }

    /// Every node but one.
    pub fn peers_of(&self, node: Node) -> Vec<Node> {
        self.nodes().into_iter().filter(|&other| other != node).collect()
    }

    /// Everyone who can be at the end of a link.
    pub fn parties(&self) -> Vec<Party> {
        let clients = self.network.clients.lock().clone();
        self.nodes().into_iter().map(Party::Node).chain(clients).chain([Party::Others]).collect()
    }

    /// The proxy, to inject faults with.
    ///
    /// # Panics
    /// If the cluster was not built [`proxied`](ClusterBuilder::proxied).
    pub fn proxy(&self) -> &Proxy {
        self.network.proxy.as_ref().expect("link faults need a cluster that is built `proxied`")
    }

    /// Cuts the links between a node and its peers, both ways. Clients still reach it.
    pub fn isolate_from_peers(&self, node: Node) {
        for peer in self.peers_of(node) {
            self.proxy().cut(node, peer);
            self.proxy().cut(peer, node);
        }
    }

    /// A client's config. To the proxy, that client is one of [`Party::Others`].
    pub fn config(&self) -> Result<Config> {
        Ok(self.folder().client_config()?)
    }

    /// Connects a client with the default settings.
    pub async fn client(&self) -> Result<Client> {
        Ok(Client::connect(self.config()?).await?)
    }

    /// The config of one client that has links of its own, and its name at the proxy.
    pub fn linked_config(&self) -> Result<(Config, Party)> {
        self.linked_config_from(self.config()?)
    }

    /// The same, for a client with another certificate.
    pub fn linked_config_from(&self, config: Config) -> Result<(Config, Party)> {
        let mut clients = self.network.clients.lock();
        let party = Party::Client(clients.len() + 1);
        let site = self.network.site(party)?;
        clients.push(party);
        Ok((config.bind(site.listen.unwrap_or(site.address)), party))
    }

    /// Connects a client that has links of its own.
    pub async fn linked_client(&self) -> Result<(Client, Party)> {
        let (config, party) = self.linked_config()?;
        Ok((Client::connect(config).await?, party))
    }

    /// How each node is, as a new client sees it. A silent node costs a second.
    pub async fn status(&self) -> Result<Vec<NodeStatus>> {
        self.observe(async |client| Ok(client.status().await?)).await
    }

    /// Waits for a leader that a majority of the voters follow.
    pub async fn leader(&self) -> Result<Node> {
        self.leader_where("a leader", |_| true).await
    }

    /// Waits until another node has taken over from `former`.
    pub async fn leader_other_than(&self, former: Node) -> Result<Node> {
        self.leader_where(&format!("a leader other than {former}"), |node| node != former).await
    }

    async fn leader_where(&self, what: &str, fits: impl Fn(Node) -> bool) -> Result<Node> {
        let find = async |client: &Client| {
            let status = client.status().await.ok()?;
            let leader = status.iter().find(|node| node.leader)?;
            let voters = || status.iter().filter(|node| node.voter);
            let following = voters().filter(|node| node.ready && node.term == leader.term).count();
            Node::named(&leader.name).filter(|&node| fits(node) && 2 * following > voters().count())
        };
        self.observe(async |client| wait_for(what, async || find(client).await).await).await
    }

    async fn observe<T>(&self, look: impl AsyncFnOnce(&Client) -> Result<T>) -> Result<T> {
        let client = Client::connect(self.config()?.timeout(PATIENCE)).await?;
        let seen = look(&client).await;
        client.close().await;
        seen
    }

    /// Kills a node if it is running, and starts it again. It does not wait for it to serve.
    pub async fn restart(&self, node: Node) -> Result<()> {
        self.kill(node).await?;
        self.start(node).await?;
        Ok(())
    }

    /// Lets a node run for only a tenth of some time, in turns so short that it misses no election timeout.
    pub async fn starve(&self, node: Node, time: Duration) -> Result<()> {
        const TURN: Duration = Duration::from_millis(15);
        let end = Instant::now() + time;
        while Instant::now() < end {
            self.pause(node).await?;
            sleep(TURN * 9).await;
            self.resume(node)?;
            sleep(TURN).await;
        }
        Ok(())
    }

    /// Kills a node and deletes its data. It stays down.
    pub async fn wipe(&self, node: Node) -> Result<()> {
        self.kill(node).await?;
        Ok(self.folder().wipe(node)?)
    }

    /// Kills a node and gives it another address, in its own config file only. It stays down.
    pub async fn relocate(&self, node: Node) -> Result<Site> {
        self.kill(node).await?;
        let site = self.network.site(node.into())?;
        self.plan.lock().sites.insert(node, site);
        self.folder().edit_node(node, |config| {
            config.listen = site.listen;
            config.nodes.insert(config.name.clone(), site.address.into());
        })?;
        Ok(site)
    }

    /// Writes the files of one more node. It is not started, and the others are not told of it.
    pub fn add_node(&self) -> Result<(Node, Site)> {
        let mut plan = self.plan.lock();
        let node = Node(plan.sites.len() + 1);
        let site = self.network.site(node.into())?;
        plan.sites.insert(node, site);
        self.folder().add_node(node, &plan)?;
        Ok((node, site))
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for node in self.nodes() {
                eprintln!("The log of {node} ends with:\n{}", self.log_tail(node));
            }
        }
    }
}
