//! The buffered models differ in which bytes move, and when.

use dsm_client::Model::{self, Entry, LazyRelease, Release, Weak};
use dsm_harness::Cluster;

use crate::support::{PAGE, Result, User, start_alone};

const PAGES: u64 = 64;
const BYTES: u64 = PAGES * PAGE;
/// More than any call needs for itself, and less than a page.
const SMALL: u64 = 512;

/// The bytes that a user receives during a story.
async fn received(user: &User, story: impl Future<Output = Result>) -> Result<u64> {
    let before = user.client.stats().bytes_received;
    story.await?;
    Ok(user.client.stats().bytes_received - before)
}

async fn publish(user: &User, lock: &str, offset: u64, bytes: &[u8]) -> Result {
    let mut guard = user.acquire(lock).await?;
    guard.write(offset, bytes).await?;
    Ok(guard.release().await?)
}

#[tokio::test]
async fn buffered_writes_send_nothing_before_the_release_and_each_byte_once() -> Result {
    let cluster = start_alone().await?;
    for model in [Weak, Release, LazyRelease, Entry] {
        let user = User::join(&cluster, model).await?;
        if model == Entry {
            user.bind("lock", 0..BYTES).await?;
        }
        let mut guard = user.acquire("lock").await?;
        let before = user.client.stats().bytes_sent;
        for fill in 1..=10 {
            guard.write(0, &vec![fill; BYTES as usize]).await?;
        }
        // A call of its own gives anything that was queued the time to leave.
        user.client.status().await?;
        assert!(user.client.stats().bytes_sent - before < SMALL, "on {model}");

        guard.release().await?;
        let sent = user.client.stats().bytes_sent - before;
        assert!((BYTES..BYTES + PAGE).contains(&sent), "{sent} bytes on {model}");
    }
    Ok(())
}

/// What a user that has cached many pages receives when another overwrites them all: up to its next
/// acquire, and then for reading one.
async fn cost_of_a_handover(cluster: &Cluster, model: Model) -> Result<(u64, u64)> {
    let (reader, writer) = (User::join(cluster, model).await?, User::join(cluster, model).await?);
    reader.map(0..BYTES).await?;
    let handover = async {
        publish(&writer, "lock", 0, &vec![1; BYTES as usize]).await?;
        Ok(reader.acquire("lock").await?.release().await?)
    };
    let touch = async {
        assert_eq!(reader.load::<u8>(7 * PAGE).await?, 1);
        Ok(())
    };
    Ok((received(&reader, handover).await?, received(&reader, touch).await?))
}

#[tokio::test]
async fn release_pushes_every_change_and_lazy_release_fetches_only_touched_pages() -> Result {
    let cluster = start_alone().await?;
    let (pushed, fetched) = cost_of_a_handover(&cluster, Release).await?;
    assert!(pushed >= BYTES && fetched == 0, "{pushed} and {fetched} bytes");

    let (notices, fetched) = cost_of_a_handover(&cluster, LazyRelease).await?;
    assert!(notices < SMALL, "{notices} bytes");
    assert!((PAGE..PAGE + SMALL).contains(&fetched), "{fetched} bytes");
    Ok(())
}

#[tokio::test]
async fn an_entry_grant_carries_only_its_own_changed_bytes() -> Result {
    let cluster = start_alone().await?;
    let (reader, writer) = (User::join(&cluster, Entry).await?, User::join(&cluster, Entry).await?);
    writer.bind("mine", 0..BYTES).await?;
    writer.bind("other", BYTES..2 * BYTES).await?;
    let expect = async |word: [u8; 4]| {
        let guard = reader.acquire("mine").await?;
        assert_eq!(guard.load::<[u8; 4]>(PAGE).await?, word);
        Ok(guard.release().await?)
    };
    publish(&writer, "mine", 0, &vec![1; BYTES as usize]).await?;
    let first = received(&reader, expect([1; 4])).await?;
    assert!((BYTES..BYTES + PAGE).contains(&first), "{first} bytes");

    let later = received(&reader, async {
        publish(&writer, "other", BYTES, &vec![2; BYTES as usize]).await?;
        publish(&writer, "mine", PAGE + 1, &[3, 3]).await?;
        expect([1, 3, 3, 1]).await
    });
    let later = later.await?;
    assert!(later < SMALL, "{later} bytes");
    Ok(())
}

#[tokio::test]
async fn a_waiter_sends_nothing_while_it_waits() -> Result {
    let cluster = start_alone().await?;
    let user = User::join(&cluster, Model::Linearizable).await?;
    let sent_in = async |millis| {
        let before = user.client.stats().bytes_sent;
        assert_eq!(
            user.wait_while_timeout(0, 0, std::time::Duration::from_millis(millis)).await?,
            None
        );
        Result::Ok(user.client.stats().bytes_sent - before)
    };
    let (short, long) = (sent_in(10).await?, sent_in(1000).await?);
    assert!(long <= short, "{short} bytes, and then {long}");
    Ok(())
}
