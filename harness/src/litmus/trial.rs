//! Running a litmus test on a real cluster, on several models at once and under one set of faults.

use std::time::{Duration, Instant};

use dsm_checker::{Action, Recorder, Verdict};
use dsm_client::{Client, Model, Region};
use futures::future::{join_all, try_join_all};

use super::{Held, Litmus, Role, Step, Variable, judge};
use crate::{Cluster, Node, PATIENCE, Party, Result, eventually, promise_of, wait_for};

/// How long links are held for the models that cannot finish without them.
const HOLD: Duration = Duration::from_secs(1);
/// How long a lone write takes to reach its second replica, on a quorum region.
const LAG: Duration = Duration::from_millis(250);
/// Each variable has a page of its own.
const PAGE: u64 = dsm_consistency::PAGE_SIZE as u64;

/// One run of a [`Litmus`] test on one model.
#[derive(Debug)]
pub struct Trial {
    /// The model.
    pub model: Model,
    /// Whether the anomaly appeared.
    pub is_anomalous: bool,
    /// What the model's check says of all that the processes did.
    pub verdict: Verdict,
    /// How long they took, from when the links were held.
    pub elapsed: Duration,
}

impl Litmus {
    /// Runs the test once on a new region of each model. The cluster has three nodes and a proxy.
    pub async fn run(&self, cluster: &Cluster, models: &[Model]) -> Result<Vec<Trial>> {
        cluster.serving().await?;
        let actors = try_join_all(self.roles.iter().map(|role| Actor::join(cluster, role))).await?;
        let run_id: u64 = rand::random();
        let casts = models.iter().map(|&model| Cast::gather(&actors, model, run_id));
        let casts = try_join_all(casts).await?;

        self.hold_links(cluster, &actors);
        let mut trials = std::pin::pin!(try_join_all(casts.iter().map(Cast::perform)));
        let while_held = tokio::time::timeout(HOLD, &mut trials).await;
        cluster.proxy().heal();
        let trials = match while_held {
            Ok(trials) => trials,
            Err(_) => trials.await,
        };
        join_all(actors.into_iter().map(|actor| actor.client.close())).await;
        trials
    }

    fn hold_links(&self, cluster: &Cluster, actors: &[Actor]) {
        let proxy = cluster.proxy();
        match self.held {
            Held::All => {
                for node in cluster.nodes() {
                    cluster.peers_of(node).into_iter().for_each(|peer| proxy.hold(node, peer));
                }
            }
            Held::FromFirstToThird => proxy.hold(Node(1), Node(3)),
        }
        for Actor { role, party, .. } in actors {
            for node in cluster.peers_of(role.home) {
                if node != role.partner {
                    proxy.hold(*party, node);
                } else if role.only_writes_once() {
                    proxy.delay(*party, node, LAG);
                }
            }
        }
    }
}

/// The client that plays one role on every model.
struct Actor {
    role: Role,
    client: Client,
    party: Party,
}

impl Actor {
    async fn join(cluster: &Cluster, role: &Role) -> Result<Self> {
        let (config, party) = cluster.linked_config()?;
        let config = config.node(role.home.to_string()).timeout(PATIENCE).session_timeout(PATIENCE);
        let client = Client::connect(config).await?;
        let reaches_all =
            async || client.status().await.is_ok_and(|nodes| nodes.iter().all(|node| node.up));
        eventually("a link to every node", reaches_all).await?;
        Ok(Self { role: *role, client, party })
    }
}

/// The processes that run the test on one model.
struct Cast {
    model: Model,
    recorder: Recorder,
    processes: Vec<Process>,
}

impl Cast {
    async fn gather(actors: &[Actor], model: Model, run_id: u64) -> Result<Self> {
        let (recorder, mut processes) = (Recorder::new(), Vec::new());
        for (id, Actor { role, client, .. }) in actors.iter().enumerate() {
            let region = client.region(&format!("litmus-{run_id:x}-{model}"));
            let region = region.size(2 * PAGE).model(model).open_or_create().await?;
            // A cached page is the likeliest source of a stale read.
            if region.info().cached {
                region.map(0..region.size()).await?;
            }
            if model == Model::Entry {
                for variable in [Variable::X, Variable::Y] {
                    region.bind(variable.name(), offset(variable)..offset(variable) + 8).await?;
                }
            }
            processes.push(Process { id, steps: role.steps, region, recorder: recorder.clone() });
        }
        Ok(Self { model, recorder, processes })
    }

    async fn perform(&self) -> Result<Trial> {
        let start = Instant::now();
        let probes = try_join_all(self.processes.iter().map(Process::run)).await?;
        Ok(Trial {
            model: self.model,
            elapsed: start.elapsed(),
            is_anomalous: probes.into_iter().flatten().all(|value| value == 0),
            verdict: judge(&self.recorder, self.model)?,
        })
    }
}

fn offset(variable: Variable) -> u64 {
    variable as u64 * PAGE
}

struct Process {
    id: usize,
    steps: &'static [Step],
    region: Region,
    recorder: Recorder,
}

impl Process {
    /// Returns what its probe read, if it has one.
    async fn run(&self) -> Result<Option<u64>> {
        let mut probed = None;
        for &step in self.steps {
            match step {
                Step::Set(variable) => self.set(variable).await?,
                Step::Await(variable) => {
                    let is_set = async || match self.read(variable).await {
                        Ok(0) => None,
                        ended => Some(ended),
                    };
                    wait_for(&format!("{} to be set", variable.name()), is_set).await??;
                }
                Step::Probe(variable) => probed = Some(self.read(variable).await?),
            }
        }
        Ok(probed)
    }

    fn needs_locks(&self) -> bool {
        promise_of(self.region.model()).is_none()
    }

    async fn set(&self, variable: Variable) -> Result<()> {
        let pending = self.recorder.invoke(self.id, variable.name(), Action::write(1));
        if self.needs_locks() {
            let mut guard = self.region.acquire(variable.name()).await?;
            guard.store(offset(variable), 1u64).await?;
            guard.release().await?;
        } else {
            self.region.store(offset(variable), 1u64).await?;
        }
        pending.ok();
        Ok(())
    }

    async fn read(&self, variable: Variable) -> Result<u64> {
        let pending = self.recorder.invoke(self.id, variable.name(), Action::read());
        let value: u64 = if self.needs_locks() {
            let guard = self.region.acquire_shared(variable.name()).await?;
            let value = guard.load(offset(variable)).await?;
            guard.release().await?;
            value
        } else {
            self.region.load(offset(variable)).await?
        };
        pending.ok_read(value);
        Ok(value)
    }
}
