//! The options that every subcommand takes, and the client that they describe.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use dsm_admin::Folder;
use dsm_client::{Client, Config, Region};
use dsm_wire::config::{ADMIN_FILE, CLIENT_FILE, default_dir, is_in_environment};

use crate::exit::Exit;
use crate::parse;

/// The least time that a command which waits allows for reaching the cluster.
const LEAST_TO_CONNECT: Duration = Duration::from_secs(2);

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Global options")]
pub struct Global {
    /// The cluster's folder [default: $DSM_DIR, else .dsm]
    #[arg(long, global = true, value_name = "D")]
    dir: Option<PathBuf>,
    /// Talk through this node only
    #[arg(long, global = true, value_name = "NAME")]
    node: Option<String>,
    /// How long a call may take [default: 5s]; if given, also how long to wait for a lock, a word or a job
    #[arg(long, global = true, value_name = "TIME", value_parser = parse::duration)]
    pub timeout: Option<Duration>,
}

impl Global {
    pub fn dir(&self) -> PathBuf {
        self.dir.clone().unwrap_or_else(default_dir)
    }

    /// The client's config file, or in an admin's bundle the admin's.
    pub fn config_file(&self) -> PathBuf {
        let [client, admin] = [CLIENT_FILE, ADMIN_FILE].map(|file| self.dir().join(file));
        if !client.exists() && admin.exists() { admin } else { client }
    }

    fn read_config(&self) -> Result<Config> {
        Ok(match self.config_file() {
            _ if self.dir.is_none() && is_in_environment() => Config::from_env()?,
            admin if admin.ends_with(ADMIN_FILE) => Config::from_file(admin)?,
            _ => Config::from_dir(self.dir())?,
        })
    }

    pub fn config(&self) -> Result<Config> {
        Ok(self.adjust(self.read_config()?))
    }

    /// For a command that manages the cluster.
    pub fn admin_config(&self) -> Result<Config> {
        let config = Folder::at(&self.dir())?.admin_config();
        Ok(self.adjust(config.context("this needs the cluster's folder, or an admin's bundle")?))
    }

    fn adjust(&self, config: Config) -> Config {
        // A command reads nothing twice, and its leases would only hold writers up.
        self.with_options(config.cache_bytes(0))
    }

    /// For a command that reads as a program would, through the cache.
    pub fn caching_config(&self) -> Result<Config> {
        Ok(self.with_options(self.read_config()?))
    }

    fn with_options(&self, mut config: Config) -> Config {
        if let Some(node) = &self.node {
            config = config.node(node);
        }
        self.timeout.into_iter().fold(config, Config::timeout)
    }

    /// For a command whose `--timeout` bounds a wait, and so may be as short as zero.
    pub fn config_for_waiting(&self) -> Result<Config> {
        let timeout = self.timeout.map(|timeout| timeout.max(LEAST_TO_CONNECT));
        Ok(timeout.into_iter().fold(self.config()?, Config::timeout))
    }
}

/// Connects, does the work and closes the client, so that no session or lock outlives the command.
pub async fn with_client<T>(
    config: Config,
    work: impl AsyncFnOnce(&Client) -> Result<T>,
) -> Result<T> {
    let client = Client::connect(config).await?;
    let result = work(&client).await;
    client.close().await;
    result
}

/// As [`with_client`], for work on one region.
pub async fn with_region(
    config: Config,
    name: &str,
    work: impl AsyncFnOnce(&Region) -> Result<Exit>,
) -> Result<Exit> {
    with_client(config, async |client| work(&client.region(name).open().await?).await).await
}
