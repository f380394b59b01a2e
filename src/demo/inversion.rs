//! `dsm demo inversion`: why an ABD read writes back.
//!
//! A write is held so that it reaches n1 alone. Reader A then hears n1 and n2, and sees the new
//! value. Reader B starts after that, and hears n2 and n3. On `abd-regular` neither of those has the
//! new value, so B goes back in time. On `abd`, A had stored it on n2 before returning it.
//!
//! This is also the control for `dsm demo abd`: the same checker does catch a real anomaly.

use std::path::PathBuf;

use anyhow::Result;
use dsm_checker::{self as checker, Action, Recorder, Verdict};
use dsm_client::{Client, Model, Region};
use dsm_harness::{Cluster, Node, PATIENCE, Party, eventually};

use super::{files, html};
use crate::commands::check::TIME_LIMIT;
use crate::exit::Exit;
use crate::output;

const OLD: u64 = 0;
const NEW: u64 = 1;
const NODES: [Node; 3] = [Node(1), Node(2), Node(3)];

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Example:
  dsm demo inversion --report inversion.html")]
pub struct Args {
    /// Write the steps and the verdicts as one HTML page
    #[arg(long, value_name = "F.html")]
    report: Option<PathBuf>,
}

/// The schedule's result on one model.
struct Trial {
    model: Model,
    seen_by_b: u64,
    regular: Verdict,
    linearizable: Verdict,
}

pub async fn run(args: Args) -> Result<Exit> {
    args.report.as_deref().map(files::check_writable).transpose()?;
    output::note("Starting 3 nodes behind a fault proxy.");
    let cluster = super::cluster()?.start().await?;
    let trials = [trial(&cluster, Model::AbdRegular).await?, trial(&cluster, Model::Abd).await?];
    drop(cluster);

    output::note("");
    for trial in &trials {
        output::line(trial.sentence())?;
        if let Verdict::Invalid(violation) = &trial.linearizable {
            output::line(format_args!("  {}", violation.to_string().replace('\n', "\n  ")))?;
        }
    }
    let [regular, atomic] = &trials;
    let is_shown = regular.regular == Verdict::Valid
        && matches!(regular.linearizable, Verdict::Invalid(_))
        && atomic.linearizable == Verdict::Valid;
    if let Some(path) = &args.report {
        files::save(path, |file| file.write_all(report(&trials, is_shown).as_bytes()))?;
    }
    Ok(if is_shown { Exit::Done } else { Exit::No })
}

/// A client with links of its own, and one register to use them on.
struct Actor {
    name: &'static str,
    client: Client,
    party: Party,
    region: Region,
    recorder: Recorder,
}

impl Actor {
    async fn join(
        cluster: &Cluster,
        name: &'static str,
        model: Model,
        recorder: &Recorder,
    ) -> Result<Self> {
        let (config, party) = cluster.linked_config()?;
        let client = Client::connect(config.timeout(PATIENCE)).await?;
        let region =
            client.region(&model.to_string()).size(8).model(model).open_or_create().await?;
        let reaches_all =
            async || client.status().await.is_ok_and(|all| all.iter().all(|it| it.up));
        eventually("a link to every node", reaches_all).await?;
        Ok(Self { name, client, party, region, recorder: recorder.clone() })
    }

    async fn read(&self) -> Result<u64> {
        let pending = self.recorder.invoke(self.name, "x", Action::read());
        let value: u64 = self.region.load(0).await?;
        pending.ok_read(value);
        Ok(value)
    }

    async fn write(&self, value: u64) -> Result<()> {
        let pending = self.recorder.invoke(self.name, "x", Action::write(value));
        self.region.store(0, value).await?;
        pending.ok();
        Ok(())
    }
}

async fn trial(cluster: &Cluster, model: Model) -> Result<Trial> {
    let (proxy, recorder, [n1, n2, n3]) = (cluster.proxy(), Recorder::new(), NODES);
    let writer = Actor::join(cluster, "writer", model, &recorder).await?;
    let a = Actor::join(cluster, "A", model, &recorder).await?;
    let b = Actor::join(cluster, "B", model, &recorder).await?;
    output::note(format_args!("\nOn an {model} region, where x is {OLD}:"));
    proxy.hold(a.party, n3);
    proxy.hold(b.party, n1);

    // A write asks a majority for their tags before it stores. So n2 must get the question but not
    // the value, and its link is held in between, while the write still waits for n1's answer.
    proxy.hold(writer.party, n1);
    proxy.hold(writer.party, n3);
    let received = || writer.client.stats().bytes_received;
    let before = received();
    let readers = async {
        eventually("n2 to answer the writer", async || received() > before).await?;
        proxy.hold(writer.party, n2);
        proxy.restore(writer.party, n1);
        output::note(format_args!("  the writer sends x = {NEW}; only n1 gets it, for now"));

        let sees_new = async || a.read().await.is_ok_and(|value| value == NEW);
        eventually("reader A to see the write", sees_new).await?;
        output::note(format_args!("  reader A hears n1 and n2, and returns {NEW}"));
        let seen_by_b = b.read().await?;
        output::note(format_args!("  reader B then hears n2 and n3, and returns {seen_by_b}"));
        proxy.heal();
        Ok(seen_by_b)
    };
    let ((), seen_by_b) = tokio::try_join!(writer.write(NEW), readers)?;
    output::note("  the held packets arrive, and the write returns");
    for actor in [writer, a, b] {
        actor.client.close().await;
    }

    let history = recorder.history()?;
    let check = |model| checker::check(&history, model, TIME_LIMIT);
    let regular = check(checker::Model::Regular)?;
    Ok(Trial { model, seen_by_b, regular, linearizable: check(checker::Model::Linearizable)? })
}

fn finding(verdict: &Verdict, property: &str) -> String {
    match verdict {
        Verdict::Valid => property.to_owned(),
        Verdict::Invalid(_) => format!("not {property}"),
        Verdict::Unknown => format!("perhaps {property}"),
    }
}

impl Trial {
    fn findings(&self) -> String {
        let linearizable = finding(&self.linearizable, "linearizable");
        format!("{}, {linearizable}", finding(&self.regular, "regular"))
    }

    fn sentence(&self) -> String {
        let second = if self.seen_by_b == OLD { "old" } else { "new" };
        format!("{}: the readers saw new, then {second}: {}", self.model, self.findings())
    }
}

fn report(trials: &[Trial; 2], is_shown: bool) -> String {
    let step = |step: &str, result: &dyn Fn(&Trial) -> String| {
        [step.to_owned(), result(&trials[0]), result(&trials[1])]
    };
    let steps = [
        step("1. The writer's value reaches n1 only", &|_| format!("x = {NEW} is under way")),
        step("2. Reader A hears n1 and n2", &|_| format!("returns {NEW}")),
        step("3. Reader B then hears n2 and n3", &|trial| format!("returns {}", trial.seen_by_b)),
        step("4. The held packets arrive", &|_| "the write returns".to_owned()),
        step("The checker's verdict", &Trial::findings),
    ];
    let title = if is_shown { "New, then old" } else { "The inversion was not shown" };
    let mut body = format!(
        "<h1>{title}</h1>\n<p>One schedule of held links ran on two real regions, each with a \
         register x that starts at {OLD}. An <code>abd</code> read stores the value on a majority \
         before it returns it. An <code>abd-regular</code> read saves that round trip, so a later \
         read can miss what an earlier one saw.</p>\n<h2>The schedule</h2>\n{}",
        html::table(["Step", "abd-regular", "abd"], 3, steps)
    );
    for trial in trials {
        if let Verdict::Invalid(violation) = &trial.linearizable {
            let (model, violation) = (trial.model, html::escape(violation));
            body += &format!("<h2>Why {model} is not linearizable</h2>\n");
            body += &format!("<pre class=\"card\">{violation}</pre>\n");
        }
    }
    html::page(title, &body)
}
