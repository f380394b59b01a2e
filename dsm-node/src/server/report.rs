//! The page of metrics. Gauges are read off the node's state when the page is asked for.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, text};
use prometheus_client::metrics::TypedMetric;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use super::listener::Listener;
use super::summary::count_items;
use crate::hosted::{Items, Summary};
use crate::metrics::Kind;
use crate::node::Node;

pub(super) fn render(listener: &Arc<Listener>) -> String {
    let mut registry = Registry::with_prefix("dsm");
    let mut page = String::new();
    registry.register_collector(Box::new(Report(listener.clone())));
    text::encode(&mut page, &registry).ok();
    page
}

struct Report(Arc<Listener>);

impl fmt::Debug for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Report")
    }
}

impl Collector for Report {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let listener = &self.0;
        let mut page = Page(encoder);
        page.gauge("ready", "Whether /ready succeeds.", listener.why_not_ready().is_none().into())?;
        page.gauge("connections", "Clients that are connected.", listener.clients() as u64)?;
        if let Some(bytes) = process_memory() {
            page.gauge("process_resident_memory_bytes", "The resident set of the process.", bytes)?;
        }
        let Some(node) = listener.node() else { return Ok(()) };
        page.add_work(node)?;
        page.add_raft(node)?;
        page.add_certificates(node)?;
        page.add_objects(node)?;
        page.add_groups(node)?;
        page.add_memory(node)
    }
}

fn process_memory() -> Option<u64> {
    Some(dsm_platform::process::find(rustix::process::getpid())?.resident_bytes)
}

struct Page<'a>(DescriptorEncoder<'a>);

impl Page<'_> {
    fn one(&mut self, name: &str, help: &str, metric: &impl EncodeMetric) -> fmt::Result {
        metric.encode(self.0.encode_descriptor(name, help, None, metric.metric_type())?)
    }

    fn gauge(&mut self, name: &str, help: &str, value: u64) -> fmt::Result {
        self.one(name, help, &ConstGauge::new(value))
    }

    /// A metric with a series for each value of one label.
    fn each<'a, M: EncodeMetric + TypedMetric>(
        &mut self,
        (name, label): (&str, &str),
        help: &str,
        mut series: impl Iterator<Item = (&'a str, M)>,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, M::TYPE)?;
        series
            .try_for_each(|(value, metric)| metric.encode(family.encode_family(&[(label, value)])?))
    }

    fn add_work(&mut self, node: &Node) -> fmt::Result {
        let meters = node.meters();
        let kinds = || Kind::LABELS.into_iter().zip(&meters.requests);
        let counts = kinds().map(|(kind, (count, _))| (kind, count.clone()));
        self.each(("requests", "kind"), "Requests from clients.", counts)?;
        let times = kinds().map(|(kind, (_, times))| (kind, times.0.clone()));
        self.each(
            ("request_duration_seconds", "kind"),
            "The time to answer a sample of them.",
            times,
        )?;
        self.one("request_failures", "Requests that were refused or failed.", &meters.failures)?;
        self.one(
            "denials",
            "Requests and connections that a certificate did not allow.",
            &meters.denials,
        )?;
        self.one(
            "lock_wait_seconds",
            "Waits for a lock or a job, or at a barrier.",
            &meters.lock_waits.0,
        )?;
        self.one("invalidations", "Recalls of leased pages and keys.", &meters.invalidations)?;
        self.one(
            "sync_duration_seconds",
            "The time to write and sync the log.",
            &node.storage().wal.syncs.0,
        )
    }

    fn add_raft(&mut self, node: &Node) -> fmt::Result {
        let log = node.log();
        let view = log.leadership().view().clone();
        let replication = log.configuration().replication();
        self.gauge("leader", "Whether this node leads.", log.leadership().is_leader().into())?;
        self.one(
            "leader_changes",
            "Leaders that this node has learned of.",
            &node.meters().leader_changes,
        )?;
        self.gauge("term", "The Raft term.", view.term.0)?;
        self.gauge("applied_index", "The last entry applied.", log.progress().applied().0)?;
        let lags = replication.matched.iter().filter_map(|(&id, matched)| {
            let name = view.member(id).filter(|_| id != log.leadership().id())?.name.as_str();
            let held = matched.map_or(0, |matched| matched.0);
            Some((name, ConstGauge::new(replication.last?.0.saturating_sub(held))))
        });
        // A node that is being replaced shares its name, and a series may appear only once.
        let lags: BTreeMap<&str, ConstGauge<u64>> = lags.collect();
        let help = "On the leader, the entries that a member lacks.";
        self.each(("replication_lag_entries", "peer"), help, lags.into_iter())
    }

    fn add_certificates(&mut self, node: &Node) -> fmt::Result {
        let own = node.dialer().credentials().borrow().clone();
        let expiries = [("node", Some(own.expiry())), ("authority", own.authority_expiry())];
        let gauge =
            |(which, at): (_, Option<Duration>)| Some((which, ConstGauge::new(at?.as_secs())));
        let name = ("certificate_expiry_timestamp_seconds", "certificate");
        self.each(
            name,
            "When a certificate in use expires.",
            expiries.into_iter().filter_map(gauge),
        )
    }

    fn add_objects(&mut self, node: &Node) -> fmt::Result {
        let watches = node.log().watches();
        self.gauge("watches", "Watches that wait for a change.", watches.count() as u64)?;
        let help = "The memory of the changes that are kept for watches.";
        self.gauge("watch_history_bytes", help, watches.history_bytes() as u64)?;
        let hosted = node.hosted().summaries().into_values().map(|summary| summary.items);
        let counts: Option<Vec<Items>> = hosted.chain([count_items(node)]).collect();
        // While some items are away, a gap in the series is better than a false count.
        let Some(counts) = counts else { return Ok(()) };
        let entries = counts.iter().map(|items| items.map_entries).sum();
        let jobs = counts.iter().map(|items| items.queue_jobs).sum();
        self.gauge("map_entries", "The entries of all maps.", entries)?;
        self.gauge("queue_jobs", "The jobs of all queues that are not acknowledged.", jobs)
    }

    fn add_groups(&mut self, node: &Node) -> fmt::Result {
        let summaries = node.hosted().summaries().into_iter();
        let summaries: Vec<(String, Summary)> =
            summaries.map(|(group, it)| (group.to_string(), it)).collect();
        if summaries.is_empty() {
            return Ok(());
        }
        let mut gauge = |name, help, read: fn(&Summary) -> u64| {
            let series =
                summaries.iter().map(|(group, it)| (group.as_str(), ConstGauge::new(read(it))));
            self.each((name, "group"), help, series)
        };
        gauge("group_ready", "Whether this node serves a data group.", |it| {
            it.status.health.why_not_ready.is_none().into()
        })?;
        gauge("group_leader", "Whether it leads that group.", |it| it.status.leads().into())?;
        gauge("group_term", "The group's Raft term.", |it| it.status.view.term.0)?;
        gauge("group_applied_index", "The last entry applied.", |it| it.status.applied.0)?;
        gauge("group_resident_bytes", "The memory that its regions take.", |it| {
            it.status.resident_bytes
        })?;
        gauge("group_quota_bytes", "The limit on that memory.", |it| it.quota)
    }

    fn add_memory(&mut self, node: &Node) -> fmt::Result {
        self.gauge(
            "resident_bytes",
            "The memory that regions take.",
            node.storage().resident_bytes() + node.hosted().resident_bytes(),
        )?;
        self.gauge(
            "resident_limit_bytes",
            "The limit on that memory.",
            node.memory().node_limit(),
        )?;
        let storage = node.storage();
        self.gauge(
            "disk_limit_bytes",
            "How much of it the disk has room for.",
            storage.disk_limit().min(node.memory().node_limit()),
        )?;
        self.gauge(
            "disk_stalled",
            "Whether the disk has stalled.",
            storage.wal.is_stalled().into(),
        )?;
        let log_bytes = storage.log.lock().approx_bytes() as u64;
        self.gauge("log_bytes", "The memory that Raft's log takes.", log_bytes)?;
        self.gauge(
            "copied_bytes",
            "Old pages kept for checkpoints and transfers.",
            storage.copies().bytes,
        )?;
        let machine = node.storage().machine.lock();
        let regions = machine.state.catalog().count() + machine.state.directory().count();
        self.gauge("regions", "Regions that exist.", regions as u64)?;
        self.gauge("sessions", "Sessions that are open.", machine.state.session_count() as u64)
    }
}
