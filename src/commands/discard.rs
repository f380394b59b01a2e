//! `dsm discard`.

use anyhow::Result;
use dsm_client::Region;

use super::access::{self, Place};
use crate::exit::Exit;
use crate::global::{Global, with_region};
use crate::parse;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
The whole range is zeroed at one instant. Only the 4 KiB pages that lie wholly in it are freed.

Example:
  dsm discard files 1MiB --len 300MiB")]
pub struct Args {
    #[command(flatten)]
    place: Place,
    /// Discard this many bytes
    #[arg(long, value_name = "N", value_parser = parse::size)]
    len: u64,
}

pub async fn run(global: &Global, Args { place, len }: Args) -> Result<Exit> {
    let discard = async |region: &Region| {
        region.discard(access::range(region, place.offset, len)?).await?;
        Ok(Exit::Done)
    };
    with_region(global.config()?, &place.name, discard).await
}
