//! `dsm node`: the daemon.

use std::path::PathBuf;

use anyhow::Result;
use dsm_wire::config::NodeConfig;

use crate::exit::Exit;
use crate::interrupt::Interrupts;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Examples:
  dsm node --config .dsm/n1/node.toml
  DSM_LOG=dsm=debug,openraft=info dsm node --config node.toml")]
pub struct Args {
    /// The node's config file
    #[arg(long, value_name = "F")]
    config: PathBuf,
}

pub async fn run(args: Args) -> Result<Exit> {
    let config = NodeConfig::load(&args.config)?;
    let mut interrupts = Interrupts::catch()?;
    let shutdown = async move {
        interrupts.next().await;
    };
    dsm_node::run(config, shutdown).await.map_err(|error| {
        if error.is_bad_input() { Exit::BadInput } else { Exit::Unavailable }.because(error)
    })?;
    Ok(Exit::Done)
}
