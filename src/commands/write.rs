//! `dsm write`.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Cursor, Read, Seek};
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use dsm_client::{Guard, MAX_ACCESS, Model, Region};
use dsm_consistency::limits::MAX_RELEASE;
use dsm_consistency::{Feature, Refusal};

use super::access::{self, Locking, Place};
use crate::exit::Exit;
use crate::global::{Global, with_region};
use crate::interrupt::Interrupts;
use crate::{output, parse};

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Up to 1 MiB is written atomically, or on a quorum region each cell is. More is written in pieces.

Examples:
  dsm write stats 0 --u64 42
  dsm write stats 4KiB --text hello
  dsm write files 0 --file photo.jpg
  date | dsm write notes 0 --file - --lock diary")]
pub struct Args {
    #[command(flatten)]
    place: Place,
    #[command(flatten)]
    content: Content,
    #[command(flatten)]
    locking: Locking,
}

#[derive(Debug, clap::Args)]
#[group(required = true, multiple = false)]
struct Content {
    /// A number, as 8 little-endian bytes
    #[arg(long = "u64", value_name = "N", value_parser = parse::word)]
    word: Option<u64>,
    /// Text, with no newline added
    #[arg(long, value_name = "T", allow_hyphen_values = true)]
    text: Option<OsString>,
    /// Bytes, as hexadecimal digits
    #[arg(long, value_name = "H", value_parser = parse::hex)]
    hex: Option<Box<[u8]>>,
    /// A file's content, or with - the standard input
    #[arg(long, value_name = "F")]
    file: Option<PathBuf>,
}

/// Bytes whose number is known before the first is written.
struct Source {
    len: u64,
    bytes: Box<dyn Read>,
}

pub async fn run(global: &Global, Args { place, content, locking }: Args) -> Result<Exit> {
    let write = async |region: &Region| {
        let source = content.open(region, place.offset)?;
        let range = access::range(region, place.offset, source.len)?;
        check(region, &range, locking.lock.is_some())?;
        let write = async {
            let guard = locking.acquire(region, false, global.timeout).await?;
            let Some(lock) = locking.unbound(region, guard.as_ref()) else {
                return write(region, guard, range, source).await;
            };
            // A binding is for good, so it is made only once the wait for the lock is over.
            region.bind(lock, range.clone()).await?;
            let stays = format!("lock {lock:?} was new, and stays bound to bytes {range:?}");
            // A guard reaches only the bytes that were bound when it was granted.
            let write = async {
                if let Some(unbound) = guard {
                    unbound.release().await?;
                }
                let guard = locking.acquire(region, false, global.timeout).await?;
                write(region, guard, range, source).await
            };
            write.await.context(stays)
        };
        Interrupts::catch()?.unless(write).await.map(|()| Exit::Done)
    };
    with_region(locking.config(global)?, &place.name, write).await
}

/// Refuses now what the client would refuse only at a later piece.
fn check(region: &Region, range: &Range<u64>, is_locked: bool) -> Result<()> {
    let (offset, len) = (range.start, range.end - range.start);
    if let Some(cell) = region.info().cell {
        ensure!(
            [offset, len].iter().all(|bytes| bytes.is_multiple_of(cell.into())),
            Refusal::PartialCell { region: region.name().parse()?, cell, offset, len }
        );
    }
    let is_one_release = is_locked && Feature::BufferedWrites.offered_by(region.model());
    ensure!(!is_one_release || len <= MAX_RELEASE, Refusal::ReleaseTooLarge { len });
    Ok(())
}

async fn write(
    region: &Region,
    guard: Option<Guard>,
    range: Range<u64>,
    source: Source,
) -> Result<()> {
    match guard {
        Some(guard) => write_under(guard, region.model(), range, source).await,
        None => write_in_bulk(region, range, source).await,
    }
}

async fn write_in_bulk(region: &Region, range: Range<u64>, mut source: Source) -> Result<()> {
    // Pieces of a whole number of cells, so that each is a write which the region allows.
    let cell = region.info().cell.map_or(1, |cell| cell as usize);
    let mut buffer = vec![0; MAX_ACCESS / cell * cell];
    let progress = output::progress(source.len);
    let mut writer = region.bulk_writer().await?;
    for offset in range.clone().step_by(buffer.len()) {
        buffer.truncate((range.end - offset) as usize);
        if let Err(error) = source.fill(&mut buffer) {
            writer.finish().await?;
            return access::after(offset - range.start, "written", Err(error));
        }
        writer.write(offset, &buffer).await?;
        progress.set_position(writer.written());
    }
    Ok(writer.finish().await?)
}

async fn write_under(
    mut guard: Guard,
    model: Model,
    range: Range<u64>,
    mut source: Source,
) -> Result<()> {
    let waits_for_release = !Feature::LoggedWrites.offered_by(model);
    let progress = output::progress(source.len);
    for piece in access::pieces(range.clone()) {
        let mut bytes = vec![0; (piece.end - piece.start) as usize];
        let write = async {
            source.fill(&mut bytes)?;
            Ok(guard.write(piece.start, &bytes).await?)
        };
        let published = if waits_for_release { 0 } else { piece.start - range.start };
        access::after(published, "written", write.await)?;
        progress.inc(bytes.len() as u64);
    }
    // Otherwise the writes are durable already, and closing the client frees the lock.
    if waits_for_release {
        guard.release().await?;
    }
    Ok(())
}

impl Content {
    fn open(self, region: &Region, offset: u64) -> Result<Source> {
        let Some(path) = self.file else {
            let word = self.word.map(|word| word.to_le_bytes().into());
            let bytes = word.or(self.text.map(OsString::into_vec)).or(self.hex.map(Into::into));
            return Ok(Source::in_memory(bytes.unwrap_or_default()));
        };
        let room = region.size().saturating_sub(offset);
        let source = Source::open(&path, room).with_context(|| format!("cannot read {path:?}"))?;
        source.with_context(|| {
            format!(
                "region {:?} is {} bytes, and {path:?} at {offset} ends past it; lower the offset, \
                 or use a larger region",
                region.name(),
                region.size()
            )
        })
    }
}

impl Source {
    fn fill(&mut self, buffer: &mut [u8]) -> Result<()> {
        self.bytes.read_exact(buffer).context("cannot read the file to its end")
    }

    fn in_memory(bytes: Vec<u8>) -> Self {
        Self { len: bytes.len() as u64, bytes: Box::new(Cursor::new(bytes)) }
    }

    /// `None` if a stream turns out to have more than `room` bytes.
    fn open(path: &Path, room: u64) -> io::Result<Option<Self>> {
        let stream: Box<dyn Read> = if path == Path::new("-") {
            Box::new(io::stdin())
        } else {
            let file = File::open(path)?;
            let metadata = file.metadata()?;
            // The stated size of a small file may be made up, as those under /proc are.
            if metadata.is_file() && metadata.len() > MAX_ACCESS as u64 {
                return Ok(Some(Self { len: metadata.len(), bytes: Box::new(file) }));
            }
            Box::new(file)
        };
        let mut spool = tempfile::spooled_tempfile(MAX_ACCESS);
        let len = io::copy(&mut stream.take(room + 1), &mut spool)?;
        spool.rewind()?;
        Ok((len <= room).then(|| Self { len, bytes: Box::new(spool) }))
    }
}
