//! The writer. In turn it inserts a value, replaces it in a transaction, and inserts one that expires.

use std::time::Duration;

use anyhow::Result;
use dsm_client::{Error, Map};
use tokio::time::{Instant, sleep};

use super::KEY;
use super::calls::{ABSENT, Access, Call, Time};

const REST: Duration = Duration::from_millis(80);
const TTL: Duration = Duration::from_millis(50);
/// The cluster looks for keys to remove ten times a second.
const REST_FOR_EXPIRY: Duration = Duration::from_millis(250);

pub async fn write_until(end: Instant, map: &Map<u64>) -> Result<Vec<Call>> {
    let mut calls = Vec::new();
    for first in (1..).step_by(3).take_while(|_| Instant::now() < end) {
        let [second, third] = [first + 1, first + 2];
        let version = record(&mut calls, Access::Write(first), map.insert(KEY, &first)).await?;
        sleep(REST).await;

        if let Some(version) = version {
            let replace = map.transaction().expect(KEY, version).insert(KEY, &second).commit();
            record(&mut calls, Access::Replace { old: first, new: second }, replace).await?;
            sleep(REST).await;
        }

        let (expiry, now) = (Access::Replace { old: third, new: ABSENT }, Time::now());
        calls.push(Call { access: expiry, began: now, ended: now, is_done: false });
        record(&mut calls, Access::Write(third), map.insert(KEY, &third).ttl(TTL)).await?;
        sleep(REST_FOR_EXPIRY).await;
    }
    Ok(calls)
}

/// Makes a write, and returns its version if it is known to have happened.
async fn record(
    calls: &mut Vec<Call>,
    access: Access,
    write: impl Future<Output = dsm_client::Result<u64>>,
) -> Result<Option<u64>> {
    let began = Time::now();
    let version = match write.await {
        Ok(version) => Some(version),
        Err(Error::OutcomeUnknown { .. }) => None,
        Err(Error::Unavailable { .. } | Error::Conflict { .. }) => return Ok(None),
        Err(error) => return Err(error.into()),
    };
    calls.push(Call { access, began, ended: Time::now(), is_done: version.is_some() });
    Ok(version)
}
