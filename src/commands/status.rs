//! `dsm cluster status`: what the nodes say of themselves, and what their folder says of them.

use std::time::Duration;

use anyhow::Result;
use dsm_admin::{Folder, Lifetime, Processes};
use dsm_client::internal::groups::{self, GroupStatus};
use dsm_client::{Client, NodeStatus};
use dsm_wire::config::ClientConfig;
use serde::Serialize;

use super::group;
use crate::global::Global;
use crate::local::{self, GLANCE};
use crate::output;

/// How long a write may take before the cluster counts as unavailable.
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug, Serialize)]
struct Row {
    name: String,
    address: String,
    up: bool,
    leader: bool,
    ready: bool,
    /// `None` if no node is up to say.
    voter: Option<bool>,
    /// `None` for a node that is not up, and likewise the next six.
    term: Option<u64>,
    applied_index: Option<u64>,
    /// How many entries it has applied fewer than the node that is furthest along.
    lag: Option<u64>,
    resident_bytes: Option<u64>,
    release: Option<String>,
    /// The format of its data directory.
    format: Option<u16>,
    /// The latest format that its release speaks.
    latest_format: Option<u16>,
    problem: Option<String>,
    warnings: Vec<String>,
    #[serde(flatten)]
    local: Option<Local>,
}

#[derive(Debug, Serialize)]
struct Local {
    pid: Option<u32>,
    data_dir: String,
}

pub async fn print(global: &Global, json: bool) -> Result<()> {
    let folder = Folder::open(&global.dir()).ok();
    let processes = folder.map(|it| local::processes(it, Lifetime::Detached)).transpose()?;
    let (nodes, groups, verdict) = ask(global, processes.as_ref()).await?;
    let furthest = nodes.iter().filter(|node| node.up).map(|node| node.applied).max();
    let format = nodes.iter().filter(|node| node.up).map(|node| node.cluster_format).max();
    let row = |status| Row::new(status, furthest, processes.as_ref());
    let rows: Vec<Row> = nodes.into_iter().map(row).collect();
    if json {
        return output::line(
            serde_json::json!({ "health": verdict.word, "reason": verdict.reason, "format": format, "nodes": rows, "groups": group::to_json(&groups) }),
        );
    }
    let header =
        ["NODE", "ADDRESS", "PID", "TERM", "APPLIED", "LAG", "DATA", "RELEASE", "FORMAT", "STATE"]
            .map(String::from);
    output::table([header].into_iter().chain(rows.iter().map(Row::cells)))?;
    output::line("")?;
    if !groups.is_empty() {
        group::print_table(&groups)?;
        output::line("")?;
    }
    for Row { name, warnings, .. } in &rows {
        for warning in warnings {
            output::line(format_args!("warning from {name}: {warning}"))?;
        }
    }
    output::line(format_args!("{}: {}", verdict.word, verdict.reason))?;
    let voters = || rows.iter().filter(|row| row.voter != Some(false));
    if 2 * voters().filter(|row| row.up).count() <= voters().count()
        && rows.iter().any(|row| row.up)
    {
        output::note(
            "Start a majority of the voters. If their disks are lost, `dsm backup --data-dir` saves what a survivor has.",
        );
    }
    // This is `None` if any node is down.
    let spoken_by_all = rows.iter().map(|row| row.latest_format).min().flatten();
    if let (Some(format), Some(later)) = (format, spoken_by_all)
        && later > format
    {
        output::note(format_args!(
            "The cluster has format {format}, and every node speaks {later}. `dsm cluster upgrade` moves it there, for good."
        ));
    }
    Ok(())
}

/// The cluster's state in a word, and what that word rests on.
struct Verdict {
    word: &'static str,
    reason: String,
}

impl Verdict {
    fn unavailable(reason: impl Into<String>) -> Self {
        Self { word: "unavailable", reason: reason.into() }
    }

    /// If a leader and a majority are seen to be ready, writes work. Otherwise the nodes that are
    /// missing may only be out of this command's reach, and a write is tried.
    async fn of(nodes: &[NodeStatus], client: &Client) -> Self {
        let voters = || nodes.iter().filter(|node| node.voter);
        let all = voters().count();
        let ready = voters().filter(|node| node.ready).count();
        let count = format!("{ready} of {all} voters are ready");
        if !nodes.iter().any(|node| node.leader || node.ready) {
            return Self::unavailable("there is no leader");
        }
        if let Some(spare) = ready.checked_sub(all / 2 + 1)
            && nodes.iter().any(|node| node.leader && node.ready)
        {
            let word = if nodes.iter().all(|node| node.ready) { "healthy" } else { "degraded" };
            return Self { word, reason: format!("{count}, {spare} more than a majority") };
        }
        match dsm_client::internal::probe_write(client, PROBE_TIMEOUT).await {
            Ok(()) => Self {
                word: "degraded",
                reason: format!("writes succeed, and {count} as seen from here"),
            },
            Err(_) => Self::unavailable(format!("writes fail, and {count}")),
        }
    }

    /// The cluster is only degraded by a data group with no leader, since its other regions work.
    fn with_groups(mut self, groups: &[GroupStatus]) -> Self {
        if !groups.is_empty() && self.word == "unavailable" {
            self.reason.insert_str(0, "in group 0, ");
        }
        for status in groups {
            let Some(problem) = group::problem_of(status) else { continue };
            self.reason += &format!("; group {} {problem}", status.id);
            if self.word == "healthy" && (status.leader.is_none() || status.leaving.is_empty()) {
                self.word = "degraded";
            }
        }
        self
    }
}

async fn ask(
    global: &Global,
    processes: Option<&Processes>,
) -> Result<(Vec<NodeStatus>, Vec<GroupStatus>, Verdict)> {
    let mut config = global.config()?;
    if let (Some(processes), None) = (processes, global.timeout)
        && processes.folder().nodes()?.into_iter().all(|node| processes.pid(node).is_none())
    {
        config = config.timeout(GLANCE);
    }
    match Client::connect(config).await {
        Ok(client) => {
            let judged = async {
                let (nodes, overview) =
                    tokio::try_join!(client.status(), groups::overview(&client))?;
                let verdict = Verdict::of(&nodes, &client).await.with_groups(&overview.groups);
                Ok((nodes, overview.groups, verdict))
            };
            let judged = judged.await;
            client.close().await;
            judged
        }
        Err(silence @ dsm_client::Error::Unavailable { .. }) => {
            output::note(silence);
            let listed = ClientConfig::load(&global.config_file())?.nodes;
            let silent = listed.iter().map(|(name, address)| {
                let mut status = NodeStatus::default();
                (status.name, status.address) = (name.as_str().into(), address.as_str().into());
                status
            });
            Ok((silent.collect(), Vec::new(), Verdict::unavailable("there is no leader")))
        }
        Err(error) => Err(error.into()),
    }
}

impl Row {
    fn new(status: NodeStatus, furthest: Option<u64>, processes: Option<&Processes>) -> Self {
        let NodeStatus { up, leader, ready, voter, term, applied, resident_bytes, .. } = status;
        let NodeStatus { name, address, problem, warnings, release, format, latest_format, .. } =
            status;
        let local = processes.and_then(|processes| {
            let node = processes.folder().node_named(&name.parse().ok()?)?;
            let data_dir = processes.folder().data_dir(node).to_string_lossy().into();
            Some(Local { pid: processes.pid(node), data_dir })
        });
        Self {
            name,
            address,
            up,
            leader,
            ready,
            voter: furthest.map(|_| voter),
            term: up.then_some(term),
            applied_index: up.then_some(applied),
            lag: furthest.filter(|_| up).map(|furthest| furthest - applied),
            resident_bytes: up.then_some(resident_bytes),
            release: up.then_some(release),
            format: up.then_some(format),
            latest_format: up.then_some(latest_format),
            problem,
            warnings,
            local,
        }
    }

    fn cells(&self) -> [String; 10] {
        let pid = self.local.as_ref().and_then(|local| local.pid);
        let state = match self {
            Self { leader: true, problem: Some(problem), .. } => format!("leader, but {problem}"),
            Self { leader: true, .. } => "leader".into(),
            Self { ready: true, voter: Some(false), .. } => "replica".into(),
            Self { ready: true, .. } => "follower".into(),
            Self { up: true, problem: Some(problem), .. } => format!("up, but {problem}"),
            Self { up: true, .. } => "up, but leaving or with no leader".into(),
            Self { problem: Some(problem), .. } => format!("down: {problem}"),
            _ => "down".into(),
        };
        let figure = |figure: Option<u64>| figure.map_or("-".into(), |it| it.to_string());
        [
            self.name.clone(),
            self.address.clone(),
            figure(pid.map(u64::from)),
            figure(self.term),
            figure(self.applied_index),
            figure(self.lag),
            self.resident_bytes.map_or("-".into(), |it| indicatif::BinaryBytes(it).to_string()),
            self.release.clone().unwrap_or("-".into()),
            figure(self.format.map(u64::from)),
            state,
        ]
    }
}
