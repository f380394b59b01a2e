//! `dsm read`.

use std::ops::Range;

use anyhow::{Result, bail, ensure};
use dsm_client::{MAX_ACCESS, Region};
use dsm_consistency::Refusal;
use indicatif::ProgressBar;

use super::access::{self, Locking, Place};
use crate::exit::Exit;
use crate::global::{Global, with_region};
use crate::interrupt::Interrupts;
use crate::{output, parse};

#[derive(Debug, clap::Args)]
#[command(
    group = clap::ArgGroup::new("amount").args(["word", "len"]).required(true),
    after_help = "\
Examples:
  dsm read stats 0 --u64
  dsm read stats 4KiB --len 16 --hex
  dsm read files 0 --len 10MB > copy.bin
  dsm read bank 0 --u64 --lock alice"
)]
pub struct Args {
    #[command(flatten)]
    place: Place,
    /// Read 8 bytes, and print them as a little-endian number
    #[arg(long = "u64")]
    word: bool,
    /// Read this many bytes, and print them as they are
    #[arg(long, value_name = "N", value_parser = parse::size)]
    len: Option<u64>,
    /// Print the bytes as a line of hexadecimal digits
    #[arg(long, conflicts_with = "word")]
    hex: bool,
    #[command(flatten)]
    locking: Locking,
}

pub async fn run(global: &Global, args: Args) -> Result<Exit> {
    let read =
        async |region: &Region| Interrupts::catch()?.unless(read(global, region, &args)).await;
    with_region(args.locking.config(global)?, &args.place.name, read).await
}

async fn read(global: &Global, region: &Region, args: &Args) -> Result<Exit> {
    let range = access::range(region, args.place.offset, args.len.unwrap_or(8))?;
    let guard = args.locking.acquire(region, true, global.timeout).await?;
    let unbound = args.locking.unbound(region, guard.as_ref());
    if let Some(lock) = unbound {
        check_unwritten(region, lock, &range).await?;
    }
    let mut printer =
        Printer { args, progress: output::progress(range.end - range.start), done: 0 };
    if let Some(guard) = guard {
        for piece in access::pieces(range) {
            let mut bytes = vec![0; (piece.end - piece.start) as usize];
            let read =
                if unbound.is_some() { Ok(()) } else { guard.read(piece.start, &mut bytes).await };
            if !printer.print(read.map(|()| &bytes[..])).await? {
                return Ok(Exit::Done);
            }
        }
    } else {
        let mut reader = region.bulk_reader(range).await?;
        while let Some(piece) = reader.next().await {
            if !printer.print(piece).await? {
                return Ok(Exit::Done);
            }
        }
    }
    if args.hex {
        output::bytes(b"\n")?;
    }
    Ok(Exit::Done)
}

struct Printer<'a> {
    args: &'a Args,
    progress: ProgressBar,
    /// How many bytes have been read.
    done: u64,
}

impl Printer<'_> {
    /// Returns false if nobody reads the output any more.
    async fn print(&mut self, piece: dsm_client::Result<&[u8]>) -> Result<bool> {
        let bytes = access::after(self.done, "read", piece.map_err(Into::into))?;
        self.done += bytes.len() as u64;
        self.progress.set_position(self.done);
        let shown: Vec<u8> = match bytes.first_chunk() {
            Some(&word) if self.args.word => format!("{}\n", u64::from_le_bytes(word)).into(),
            _ if self.args.hex => hex::encode(bytes).into(),
            _ => bytes.into(),
        };
        // A slow reader must not keep this thread from hearing Ctrl-C.
        tokio::task::spawn_blocking(move || output::bytes(&shown)).await?
    }
}

/// Checks that a range of an `entry` region is all zeros, given a hold on a lock that was unbound
/// when it was granted. Only bound bytes can be written, and bindings are permanent.
async fn check_unwritten(region: &Region, lock: &str, range: &Range<u64>) -> Result<()> {
    let len = range.end - range.start;
    ensure!(len <= MAX_ACCESS as u64, Refusal::AccessTooLarge { len });
    // The held lock may have been bound since, but nobody can have written under it.
    for other in region.locks().await?.into_iter().filter(|other| other.name != lock) {
        if let Some(bound) = other.bound
            && bound.start.max(range.start) < bound.end.min(range.end)
        {
            bail!(
                "bytes {range:?} are not bound to lock {lock:?}, and lock {:?} is bound to \
                 {bound:?}; read those bytes with that lock",
                other.name
            );
        }
    }
    Ok(())
}
