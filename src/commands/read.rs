//! `dsm read`.

use anyhow::Result;
use dsm_client::Region;
use dsm_consistency::Feature;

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
    let guard = args.locking.acquire(region, &range, true, global.timeout).await?;
    if guard.is_none() && Feature::BufferedWrites.offered_by(region.model()) {
        region.sync().await?;
    }
    let progress = output::progress(range.end - range.start);
    for piece in access::pieces(region, range.clone()) {
        let mut bytes = vec![0; (piece.end - piece.start) as usize];
        let read = match &guard {
            Some(guard) => guard.read(piece.start, &mut bytes).await,
            None => region.read(piece.start, &mut bytes).await,
        };
        access::after(piece.start - range.start, "read", read.map_err(Into::into))?;
        progress.inc(bytes.len() as u64);
        let shown = args.format(bytes, piece.end == range.end);
        // A slow reader must not keep this thread from hearing Ctrl-C.
        if !tokio::task::spawn_blocking(move || output::bytes(&shown)).await?? {
            break;
        }
    }
    Ok(Exit::Done)
}

impl Args {
    fn format(&self, bytes: Vec<u8>, is_last: bool) -> Vec<u8> {
        match bytes.first_chunk() {
            Some(&word) if self.word => format!("{}\n", u64::from_le_bytes(word)).into(),
            _ if self.hex => (hex::encode(bytes) + if is_last { "\n" } else { "" }).into(),
            _ => bytes,
        }
    }
}
