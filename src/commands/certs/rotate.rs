//! `dsm certs rotate`: changing the files, and waiting for the nodes to take them up.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use dsm_admin::{Folder, Lifetime, Processes, Rotation};
use dsm_client::Error::{Denied, Unavailable};
use dsm_client::{Client, internal};
use dsm_consistency::Name;

use crate::exit::{Exit, Failure};
use crate::global::{Global, with_client};
use crate::local::{self, GLANCE};
use crate::output;

/// How long the nodes have to take up their new files, unless `--timeout` is given.
const RELOAD_TIMEOUT: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(100);

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  dsm certs rotate                          new keys and certificates from the same authority
  dsm certs rotate --ca --bundle billing    a new authority too; the old certificates stop working
  dsm certs rotate --ca --phase trust --bundle db4    then copy db4 to its host, and go on")]
pub struct Args {
    /// Replace the authority too
    #[arg(long)]
    ca: bool,
    /// Do this phase only, so that the bundles can be copied to their hosts before the next
    #[arg(long, requires = "ca", ignore_case = true)]
    phase: Option<Phase>,
    /// Also update this bundle, which is outside the cluster's folder. It may be repeated
    #[arg(long = "bundle", value_name = "DIR")]
    bundles: Vec<PathBuf>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Phase {
    /// Make a new authority, and trust it beside the old
    Trust,
    /// Replace every certificate with one from the new authority
    Reissue,
    /// Trust only the new authority
    Retire,
}

/// Which nodes to wait for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Scope {
    /// Those that read the cluster's folder. The others wait for someone to copy their bundles.
    Local,
    All,
}

struct Rotator<'a> {
    global: &'a Global,
    rotation: Rotation,
    processes: Processes,
}

pub async fn run(global: &Global, folder: Folder, Args { ca, phase, bundles }: Args) -> Result<()> {
    let bundles: Vec<PathBuf> =
        bundles.iter().map(std::path::absolute).collect::<Result<_, _>>()?;
    let rotation = folder.rotation(&bundles)?;
    let kept = folder.bundles()?;
    let processes = local::processes(folder, Lifetime::Detached)?;
    let rotator = Rotator { global, rotation, processes };
    match (ca, phase) {
        (false, _) => {
            output::note("issuing new certificates");
            rotator.rotation.renew().with_context(unfinished)?;
            rotator.taken_up(Scope::Local).await?;
        }
        (true, Some(phase)) => rotator.perform(phase).await?,
        (true, None) => {
            if let Some(name) = rotator.node_elsewhere()? {
                bail!(
                    "node {name} runs elsewhere; go through the phases one at a time, with --phase"
                );
            }
            for phase in [Phase::Trust, Phase::Reissue, Phase::Retire] {
                rotator.perform(phase).await?;
            }
        }
    }
    for bundle in kept.iter().chain(&bundles) {
        output::note(format_args!("updated {bundle:?}"));
    }
    if !(kept.is_empty() && bundles.is_empty()) {
        output::note("Copy each bundle to where it is used, if that is elsewhere.");
    }
    output::note(match phase {
        Some(Phase::Trust) => "Both authorities are trusted. Go on with `--phase reissue`.",
        Some(Phase::Reissue) => "The certificates are new. Go on with `--phase retire`.",
        _ if ca => "The authority is replaced. Certificates from the old one are refused.",
        _ => {
            "The certificates are replaced. The old ones are good until the authority is too, or their names are revoked."
        }
    });
    Ok(())
}

fn unfinished() -> Failure {
    Exit::Unknown.because("the rotation is unfinished")
}

impl Rotator<'_> {
    /// A phase begins only when every node has taken up the one before it.
    async fn perform(&self, phase: Phase) -> Result<()> {
        match phase {
            Phase::Trust => {
                output::note("trusting a new authority beside the old");
                self.rotation.trust().with_context(unfinished)?;
            }
            Phase::Reissue => {
                self.rotation.check_begun()?;
                // The phase before may have been interrupted, or not told of every bundle.
                self.rotation.trust().with_context(unfinished)?;
                self.taken_up(Scope::All).await?;
                output::note("issuing certificates from the new authority");
                self.rotation.reissue().with_context(unfinished)?;
            }
            Phase::Retire => {
                self.rotation.check_reissued()?;
                self.taken_up(Scope::All).await?;
                output::note("retiring the old authority");
                self.rotation.retire().with_context(unfinished)?;
                let done = "the files are final, so do not run it again";
                return self.taken_up(Scope::Local).await.context(done);
            }
        }
        self.taken_up(Scope::Local).await
    }

    fn node_elsewhere(&self) -> Result<Option<Name>> {
        let folder = self.processes.folder();
        Ok(folder.listing()?.into_keys().find(|name| folder.node_named(name).is_none()))
    }

    /// Waits until the nodes report the files as they are now.
    async fn taken_up(&self, scope: Scope) -> Result<()> {
        let timeout = self.global.timeout.unwrap_or(RELOAD_TIMEOUT);
        let (mut nodes, began) = (self.processes.folder().nodes()?.into_iter(), Instant::now());
        let may_be_down = nodes.all(|node| self.processes.pid(node).is_none())
            && (scope == Scope::Local || self.node_elsewhere()?.is_none());
        let config =
            self.global.admin_config()?.timeout(if may_be_down { GLANCE } else { timeout });
        let wait = async |client: &Client| {
            while let Some(name) = self.laggard(client, scope).await? {
                ensure!(
                    began.elapsed() < timeout,
                    "node {name} is not known to use its new files; it must be running, and if that is \
                     elsewhere, its bundle must be in nodes/ or named with --bundle, and copied there; \
                     its log says if it has refused them"
                );
                tokio::time::sleep(POLL).await;
            }
            Ok(())
        };
        loop {
            let Err(error) = with_client(config.clone(), wait).await else { return Ok(()) };
            match error.downcast_ref() {
                // Nodes read their files when they start.
                Some(Unavailable { .. }) if may_be_down => return Ok(()),
                // No node of this folder runs, and the others have yet to be given their bundles.
                Some(Denied { .. }) if may_be_down && scope == Scope::Local => {
                    output::note(format_args!("the nodes could not be asked: {error}"));
                    return Ok(());
                }
                // Nobody can connect to a node whose certificate has expired until it has the new one.
                Some(Denied { .. }) if began.elapsed() < timeout => tokio::time::sleep(POLL).await,
                _ => return Err(error.context(unfinished())),
            }
        }
    }

    async fn laggard(&self, client: &Client, scope: Scope) -> Result<Option<Name>> {
        let expected = self.rotation.fingerprints()?;
        let mut reports = internal::node_reports(client).await?.into_iter();
        let laggard = reports.find(|(name, report)| {
            match (self.processes.folder().node_named(name), report) {
                (None, _) if scope == Scope::Local => false,
                (_, Some(report)) => {
                    !expected.contains(&(name.as_str(), report.status.credentials))
                }
                (Some(node), None) => self.processes.pid(node).is_some(),
                (None, None) => true,
            }
        });
        Ok(laggard.map(|(name, _)| name))
    }
}
