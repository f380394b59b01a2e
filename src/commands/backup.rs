//! `dsm backup`.

use std::fs::File;
use std::io::{self, BufWriter};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use dsm_admin::backup::{ReadError, Reader, Writer};
use dsm_client::Client;
use dsm_client::internal::Backup;
use dsm_consistency::GroupId;
use dsm_node::{DataDirectories, StoppedReplica};
use dsm_wire::backup::Item;
use indicatif::{HumanBytes, ProgressBar};
use tempfile::NamedTempFile;

use crate::exit::Exit;
use crate::global::{Global, with_client};
use crate::interrupt::Interrupts;
use crate::output;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  dsm backup monday.dsm
  dsm backup rescued.dsm --data-dir /var/lib/dsm/data    from one stopped node, with no cluster
  dsm restore monday.dsm --dir new-cluster")]
pub struct Args {
    /// Where to save it. A backup that is there is replaced once the backup is whole
    file: PathBuf,
    /// Read this data directory of a stopped node, instead of asking the cluster. Repeat it for
    /// several nodes, and each group comes from the one that has most of its log
    #[arg(long, value_name = "PATH")]
    data_dir: Vec<PathBuf>,
}

/// How much a backup holds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    regions: u64,
    pub bytes: u64,
}

impl Tally {
    pub fn count(&mut self, item: &Item) {
        match item {
            Item::Region(_) | Item::Object(_) => self.regions += 1,
            Item::Data(run) => self.bytes += run.data.len() as u64,
            Item::Entries(entries) => {
                self.bytes += entries.iter().map(|entry| entry.bytes() as u64).sum::<u64>();
            }
            Item::Jobs(jobs) => {
                self.bytes += jobs.iter().map(|job| job.value.len() as u64).sum::<u64>();
            }
            Item::Format(_)
            | Item::Head { .. }
            | Item::Binding { .. }
            | Item::Group(_)
            | Item::Revoked(_)
            | Item::End => {}
        }
    }
}

impl std::fmt::Display for Tally {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let plural = if self.regions == 1 { "" } else { "s" };
        write!(f, "{} region{plural} with {}", self.regions, HumanBytes(self.bytes))
    }
}

pub async fn run(global: &Global, Args { file, data_dir }: Args) -> Result<Exit> {
    match data_dir.split_first() {
        Some((first, others)) => from_directories(first, others, &file).await?,
        None => from_cluster(global, &file).await?,
    }
    Ok(Exit::Done)
}

async fn from_cluster(global: &Global, file: &Path) -> Result<()> {
    let (config, mut interrupts) = (global.admin_config()?, Interrupts::catch()?);
    let stream = async |client: &Client| {
        let target = Target::check(file)?;
        let draft = target.draft()?;
        let mut backup = Backup::start(client).await?;
        target.save(draft, async || Ok(backup.next().await?)).await
    };
    interrupts.unless(with_client(config, stream)).await
}

async fn from_directories(first: &Path, others: &[PathBuf], file: &Path) -> Result<()> {
    let target = Target::check(file)?;
    for data_dir in others.iter().map(PathBuf::as_path).chain([first]) {
        ensure!(
            !target.is_within(data_dir),
            "save the backup outside the data directory {data_dir:?}"
        );
    }
    // This may take long and leaves nothing to clean up, so signals are caught only after it.
    let mut directories = DataDirectories::read(first)?;
    for other in others {
        directories.add(other)?;
    }
    let mut interrupts = Interrupts::catch()?;
    let mut items = directories.items();
    let next = async || {
        // Nothing else here waits, and a signal is noticed only while something does.
        tokio::task::yield_now().await;
        items.next().context("the backup has no end")
    };
    interrupts.unless(target.save(target.draft()?, next)).await?;
    say_what_may_be_missing(&directories);
    Ok(())
}

fn say_what_may_be_missing(directories: &DataDirectories) {
    for (group, replica) in directories.replicas() {
        describe_source(group, replica);
    }
    output::note(
        "Whatever the cluster logged later is missing. With a --data-dir for each survivor, the longest logs are taken.",
    );
    if directories.replicas().count() > 1 {
        output::note(
            "Each group is as its own node last had it, so the groups may not be of one instant.",
        );
    }
    if directories.replicas().any(|(_, replica)| replica.has_regions_outside_the_log()) {
        output::note(
            "Quorum and gossip regions are as this node's own replicas have them, and lack the \
             writes that reached only other nodes.",
        );
    }
    for (group, region) in directories.missing_regions() {
        output::note(format_args!(
            "Region {region} is left out. It is on another node of group {group}, unless its creation never finished."
        ));
    }
}

fn describe_source(group: GroupId, replica: &StoppedReplica) {
    let StoppedReplica { name, last: (_, index), unconfirmed_entries, .. } = replica;
    let of_group =
        if group == GroupId::HOME { String::new() } else { format!(" for group {group}") };
    output::note(format_args!("It has the log of node {name}{of_group} up to index {index}."));
    if *unconfirmed_entries > 0 {
        output::note(format_args!(
            "That includes entries not known to be committed (the last {unconfirmed_entries}). They \
             may hold acknowledged writes, or writes that never took effect."
        ));
    }
    for region in replica.regions_held_elsewhere() {
        output::note(format_args!(
            "This node is no replica of {region}, so that region is empty, or out of date if it once was."
        ));
    }
}

/// Where a backup may be saved.
struct Target<'a> {
    path: &'a Path,
    folder: PathBuf,
}

impl<'a> Target<'a> {
    fn check(path: &'a Path) -> Result<Self> {
        ensure!(
            path.is_file() || !path.exists(),
            "{path:?} is not a plain file; choose another name"
        );
        let is_foreign = holds_something_else(path)
            .with_context(|| format!("cannot tell what {path:?} holds; choose another name"))?;
        ensure!(!is_foreign, "{path:?} holds something other than a backup; choose another name");
        let absolute = std::path::absolute(path).with_context(|| cannot_write(path))?;
        Ok(Self { path, folder: absolute.with_file_name(".") })
    }

    fn is_within(&self, folder: &Path) -> bool {
        match (self.folder.canonicalize(), folder.canonicalize()) {
            (Ok(own), Ok(other)) => own.starts_with(other),
            _ => false,
        }
    }

    /// A file of mode 0600, which is removed if it is dropped.
    fn draft(&self) -> Result<NamedTempFile> {
        NamedTempFile::with_prefix_in(".dsm-backup-", &self.folder)
            .with_context(|| cannot_write(self.path))
    }

    /// Writes items up to [`Item::End`], and then puts the draft in place.
    async fn save(
        &self,
        draft: NamedTempFile,
        mut next: impl AsyncFnMut() -> Result<Item>,
    ) -> Result<()> {
        let failed = || cannot_write(self.path);
        let mut buffered = BufWriter::new(draft);
        let mut writer = Writer::new(&mut buffered);
        let (mut tally, mut progress) = (Tally::default(), ProgressBar::hidden());
        loop {
            let item = next().await?;
            writer.write(&item).with_context(failed)?;
            tally.count(&item);
            match item {
                Item::Head { bytes, .. } => progress = output::progress(bytes),
                Item::End => break,
                _ => progress.set_position(tally.bytes),
            }
        }
        publish(buffered, self.path, &self.folder).with_context(failed)?;
        drop(progress);
        output::note(format_args!("Saved {tally} to {:?}.", self.path));
        Ok(())
    }
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {path:?}")
}

fn holds_something_else(path: &Path) -> io::Result<bool> {
    let file = match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
        opened => opened?,
    };
    match Reader::new(&file) {
        Err(ReadError::Io(error)) => Err(error),
        Err(ReadError::Foreign) => Ok(file.metadata()?.len() > 0),
        _ => Ok(false),
    }
}

fn publish(draft: BufWriter<NamedTempFile>, path: &Path, folder: &Path) -> io::Result<()> {
    let draft = draft.into_inner()?;
    draft.as_file().sync_all()?;
    draft.persist(path)?;
    File::open(folder)?.sync_all()
}
