//! `dsm map`.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result};
use dsm_client::{Client, Entry, Error, Map, WatchEvent};
use dsm_consistency::object::Key;
use serde_json::value::RawValue;

use super::json::{self, Json};
use crate::exit::Exit;
use crate::global::{Global, with_client};
use crate::{output, parse};

#[derive(Debug, clap::Subcommand)]
#[command(after_help = "\
Examples:
  dsm map put flags new-checkout true
  dsm map get flags new-checkout
  dsm map watch flags")]
pub enum Command {
    /// Set a key's value. It creates the map if need be
    #[command(after_help = "\
Examples:
  dsm map put users ada '{\"visits\": 1}'
  dsm map put leaders web '\"host-1\"' --ttl 10s --if-version 0
  dsm map put files big - < big.json")]
    Put {
        #[command(flatten)]
        place: Place,
        /// The value, or - for standard input
        #[arg(value_name = "JSON", allow_negative_numbers = true)]
        value: String,
        /// Have the entry removed after this long
        #[arg(long, value_name = "TIME", value_parser = parse::ttl)]
        ttl: Option<Duration>,
        /// Only if the key has this version, or for 0 is absent. Otherwise exit with 1
        #[arg(long, value_name = "N", value_parser = parse::word)]
        if_version: Option<u64>,
    },
    /// Print a key's value, or exit with 1 if it has none
    #[command(after_help = "Example:\n  dsm map get users ada")]
    Get(Place),
    /// Add to a key's whole number, and print the sum. It creates the map if need be
    #[command(after_help = "Example:\n  dsm map add hits ada 1 --ttl 1m")]
    Add {
        #[command(flatten)]
        place: Place,
        /// What to add, which may be negative. An absent key counts as 0
        #[arg(value_name = "N", allow_negative_numbers = true)]
        amount: i64,
        /// If this creates the entry, have it removed after this long
        #[arg(long, value_name = "TIME", value_parser = parse::ttl)]
        ttl: Option<Duration>,
    },
    /// Remove a key, if it is there
    #[command(after_help = "Example:\n  dsm map delete users ada")]
    Delete(Place),
    /// Print the entries in order of key, as a line of JSON each
    #[command(after_help = "Example:\n  dsm map list users --prefix online/")]
    List(Selection),
    /// Print the entries, and then each change. A removal has no "value"
    #[command(after_help = "Example:\n  dsm map watch users --prefix online/")]
    Watch(Selection),
}

#[derive(Debug, clap::Args)]
pub struct Place {
    /// The map
    name: String,
    /// One of its keys
    #[arg(allow_negative_numbers = true)]
    key: String,
}

#[derive(Debug, clap::Args)]
pub struct Selection {
    /// The map
    name: String,
    /// Only the keys that begin with this
    #[arg(long, value_name = "P", default_value = "", hide_default_value = true)]
    prefix: String,
}

pub async fn run(global: &Global, command: Command) -> Result<Exit> {
    let work = async |client: &Client| match command {
        Command::Put { place, value, ttl, if_version } => {
            put(client, &place, &json::argument(value)?, ttl, if_version).await
        }
        Command::Get(Place { name, key }) => {
            let value = open(client, &name).await?.get(&key).await?;
            let absent = || Exit::No.because(format!("map {name:?} has no key {key:?}"));
            output::line(json::one_line(&value.with_context(absent)?))
        }
        Command::Add { place, amount, ttl } => add(client, &place, amount, ttl).await,
        Command::Delete(Place { name, key }) => {
            open(client, &name).await?.remove(&key).await?;
            Ok(())
        }
        Command::List(Selection { name, prefix }) => {
            list(&open(client, &name).await?, &prefix).await
        }
        Command::Watch(Selection { name, prefix }) => {
            watch(&open(client, &name).await?, &prefix).await
        }
    };
    with_client(global.config()?, work).await.map(|()| Exit::Done)
}

async fn open(client: &Client, name: &str) -> Result<Map<Json>> {
    Ok(client.map(name).open().await?)
}

async fn put(
    client: &Client,
    Place { name, key }: &Place,
    value: &Json,
    ttl: Option<Duration>,
    if_version: Option<u64>,
) -> Result<()> {
    // A command that is bound to fail must not create the map first.
    key.parse::<Key>()?;
    let map = match if_version {
        Some(1..) => open(client, name).await?,
        Some(0) | None => client.map(name).open_or_create().await?,
    };
    let mut transaction = match ttl {
        Some(ttl) => map.transaction().insert_with_ttl(key, value, ttl),
        None => map.transaction().insert(key, value),
    };
    if let Some(version) = if_version {
        transaction = transaction.expect(key, version);
    }
    transaction.commit().await?;
    Ok(())
}

async fn add(
    client: &Client,
    Place { name, key }: &Place,
    amount: i64,
    ttl: Option<Duration>,
) -> Result<()> {
    key.parse::<Key>()?;
    let mut addition = client.map::<i64>(name).open_or_create().await?.add(key, amount);
    if let Some(ttl) = ttl {
        addition = addition.ttl(ttl);
    }
    output::line(addition.await?)
}

/// Prints one line, and says whether anyone is still reading.
fn print(key: &str, value: Option<&RawValue>, version: u64) -> Result<bool> {
    let key = serde_json::Value::from(key);
    let value = value.map(|value| format!(r#""value":{},"#, json::one_line(value)));
    let value = value.unwrap_or_default();
    output::bytes(format!("{{\"key\":{key},{value}\"version\":{version}}}\n").as_bytes())
}

async fn list(map: &Map<Json>, prefix: &str) -> Result<()> {
    let mut entries = map.scan(prefix);
    while let Some(Entry { key, value, version, .. }) = entries.next().await.transpose()? {
        if !print(&key, Some(&value), version)? {
            break;
        }
    }
    Ok(())
}

async fn watch(map: &Map<Json>, prefix: &str) -> Result<()> {
    let mut events = map.watch(prefix);
    let mut printed = Printed::default();
    let mut is_read = true;
    while is_read && let Some(event) = events.next().await {
        match event {
            Ok(WatchEvent::Entries(entries)) => is_read = printed.replace(entries)?,
            Ok(WatchEvent::Changes(changes)) => {
                for change in changes {
                    let value = change.value.as_deref().map(Box::as_ref);
                    is_read &= printed.change(change.key, value, change.version)?;
                }
            }
            Ok(WatchEvent::Lagged) => output::note(
                "dsm: the watch fell behind and missed changes; what differs now comes next",
            ),
            Err(error @ Error::Unavailable { .. }) => {
                output::note(format_args!("dsm: the watch goes on when it can: {error}"));
            }
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}

/// What a reader of a watch's lines takes the map to hold.
#[derive(Default)]
struct Printed {
    versions: BTreeMap<String, u64>,
    highest: u64,
}

impl Printed {
    fn change(&mut self, key: String, value: Option<&RawValue>, version: u64) -> Result<bool> {
        let is_read = print(&key, value, version)?;
        self.highest = self.highest.max(version);
        match value {
            Some(_) => self.versions.insert(key, version),
            None => self.versions.remove(&key),
        };
        Ok(is_read)
    }

    /// Prints whatever brings the reader to these entries. When a key was removed is not known, so its
    /// line gets the lowest version that the removal can have had.
    fn replace(&mut self, entries: Vec<Entry<Json>>) -> Result<bool> {
        let mut old = std::mem::take(&mut self.versions);
        let removed_at = self.highest + 1;
        let mut is_read = true;
        for Entry { key, value, version, .. } in entries {
            if old.remove(&key) == Some(version) {
                self.versions.insert(key, version);
            } else {
                is_read &= self.change(key, Some(&value), version)?;
            }
        }
        for key in old.into_keys() {
            is_read &= self.change(key, None, removed_at)?;
        }
        Ok(is_read)
    }
}
