//! Looking names up, at a pace that does not depend on how often they are dialed.
//!
//! A node that is down is dialed many times a second, and the system's resolver makes several queries
//! of each lookup. So each answer is remembered for a while, and a failure for twice as long as the
//! one before it.
//!
//! A lookup takes a thread and cannot be cancelled. So a name has one in flight at most, which goes on
//! when its caller gives up, and whose answer the next callers share.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::Instant;

const ANSWER_LIFETIME: Duration = Duration::from_secs(1);
const FIRST_BACKOFF: Duration = Duration::from_millis(250);
/// Also the longest that a name which has come into being goes unnoticed.
const MAX_BACKOFF: Duration = Duration::from_secs(4);
/// Enough for a few addresses of each member of the largest cluster.
const MAX_NAMES: usize = 256;

type Answer = io::Result<Vec<SocketAddr>>;
type Lookup = dyn Fn(String) -> BoxFuture<'static, Answer> + Send + Sync;
/// The last answer for one name. A lookup holds the lock for as long as it runs.
type Slot = Arc<tokio::sync::Mutex<Option<Remembered>>>;

struct Remembered {
    answer: Answer,
    until: Instant,
    /// How long the next answer is remembered if it is a failure.
    next_backoff: Duration,
}

impl Remembered {
    fn new(answer: Answer, previous: Option<&Self>) -> Self {
        let backoff = previous.map_or(FIRST_BACKOFF, |previous| previous.next_backoff);
        let (lifetime, next_backoff) = match answer {
            Ok(_) => (ANSWER_LIFETIME, FIRST_BACKOFF),
            Err(_) => (backoff, MAX_BACKOFF.min(2 * backoff)),
        };
        Self { answer, until: Instant::now() + lifetime, next_backoff }
    }

    fn copy(&self) -> Answer {
        match &self.answer {
            Ok(addresses) => Ok(addresses.clone()),
            Err(error) => Err(io::Error::new(error.kind(), error.to_string())),
        }
    }
}

/// Each host has its own. One for the whole process would leave a forked child waiting for lookups
/// whose threads it does not have.
pub(super) struct Resolver {
    lookup: Box<Lookup>,
    names: Mutex<BTreeMap<String, Slot>>,
}

impl fmt::Debug for Resolver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Resolver").finish_non_exhaustive()
    }
}

impl Resolver {
    pub(super) fn system() -> Self {
        Self::new(|address| {
            Box::pin(async move { Ok(tokio::net::lookup_host(address).await?.collect()) })
        })
    }

    fn new(lookup: impl Fn(String) -> BoxFuture<'static, Answer> + Send + Sync + 'static) -> Self {
        Self { lookup: Box::new(lookup), names: Mutex::default() }
    }

    /// The addresses of a `host:port`.
    pub(super) async fn resolve(&self, address: &str) -> Answer {
        if let Ok(literal) = address.parse() {
            return Ok(vec![literal]);
        }
        let mut last = self.slot(address)?.lock_owned().await;
        if let Some(fresh) = last.as_ref().filter(|last| Instant::now() < last.until) {
            return fresh.copy();
        }
        let lookup = (self.lookup)(address.to_owned());
        let remember = async move {
            let answer = lookup.await;
            let new = Remembered::new(answer, last.as_ref());
            last.insert(new).copy()
        };
        tokio::spawn(remember).await?
    }

    fn slot(&self, address: &str) -> io::Result<Slot> {
        let mut names = self.names.lock();
        if names.len() >= MAX_NAMES && !names.contains_key(address) {
            // Only a lookup, or a caller that waits for one, holds a second reference.
            names.retain(|_, slot| Arc::strong_count(slot) > 1);
            if names.len() >= MAX_NAMES {
                return Err(io::Error::other("too many other lookups have not ended"));
            }
        }
        Ok(names.entry(address.to_owned()).or_default().clone())
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use futures::FutureExt;
    use tokio::time::{sleep, timeout};

    use super::*;

    const NAME: &str = "db.invalid:1";
    const REDIAL: Duration = Duration::from_millis(50);

    /// A resolver whose lookups are given the milliseconds since it was made, and a list of those.
    fn resolver(
        lookup: impl Fn(u128) -> BoxFuture<'static, Answer> + Send + Sync + 'static,
    ) -> (Resolver, Arc<Mutex<Vec<u128>>>) {
        let began = Instant::now();
        let times = Arc::new(Mutex::new(Vec::new()));
        let recorded = times.clone();
        let resolver = Resolver::new(move |_| {
            recorded.lock().push(began.elapsed().as_millis());
            lookup(began.elapsed().as_millis())
        });
        (resolver, times)
    }

    #[tokio::test(start_paused = true)]
    async fn failures_back_off_up_to_a_limit_and_a_success_starts_afresh() {
        let (resolver, times) = resolver(|now| match now {
            10_000..13_000 => ready(Ok(vec![([127, 0, 0, 1], 1).into()])).boxed(),
            _ => ready(Err(io::ErrorKind::NotFound.into())).boxed(),
        });
        for now in (0..14_250).step_by(REDIAL.as_millis() as usize) {
            let is_found = resolver.resolve(NAME).await.is_ok();
            assert_eq!(is_found, (11_750..13_750).contains(&now), "at {now}");
            sleep(REDIAL).await;
        }
        assert_eq!(*times.lock(), [0, 250, 750, 1750, 3750, 7750, 11_750, 12_750, 13_750, 14_000]);
    }

    #[tokio::test(start_paused = true)]
    async fn callers_that_give_up_leave_one_lookup_whose_answer_the_next_gets() {
        let (resolver, times) =
            resolver(|_| sleep(Duration::from_secs(30)).map(|()| Ok(Vec::new())).boxed());
        for _ in 0..100 {
            assert!(timeout(REDIAL, resolver.resolve(NAME)).await.is_err());
        }
        assert!(resolver.resolve(NAME).await.is_ok());
        assert_eq!(*times.lock(), [0]);
    }

    #[tokio::test(start_paused = true)]
    async fn the_table_and_the_lookups_in_flight_are_bounded() {
        let (quick, _) = resolver(|_| ready(Ok(Vec::new())).boxed());
        let (hung, times) = resolver(|_| pending().boxed());
        for port in 0..3 * MAX_NAMES {
            let address = format!("db.invalid:{port}");
            assert!(quick.resolve(&address).await.is_ok());
            assert!(quick.names.lock().len() <= MAX_NAMES);
            let is_refused = timeout(REDIAL, hung.resolve(&address)).await.is_ok();
            assert_eq!(is_refused, port >= MAX_NAMES);
        }
        assert_eq!(times.lock().len(), MAX_NAMES);
        assert!(hung.resolve("127.0.0.1:1").await.is_ok());
    }
}
