use dsm_consistency::{LogIndex, PAGE_SIZE};

use super::*;
use crate::streams::{Feed, Streams};
use crate::testing::{REGION, TestClient};

const PAGE: u64 = PAGE_SIZE as u64;

/// A client that mirrors some pages. It has not been sent their bytes.
fn mirror(streams: &Streams, pages: Range<u64>) -> TestClient {
    let client = TestClient::open(streams, Some(Feed::new(Push::Reached(LogIndex(0)))));
    let id = client.stream.id();
    let pages: BTreeSet<PageKey> = pages.map(|page| (REGION, PageNumber(page))).collect();
    let mut table = streams.subscriptions().0.lock();
    table.by_page.extend(pages.iter().map(|&key| (key, id)));
    table.mirrors.insert(id, Mirror { stream: client.stream.clone(), pages });
    client
}

fn invalidation(pages: Range<u64>) -> Push {
    Push::Invalidate { region: REGION, pages: pages.map(PageNumber).collect(), serial: None }
}

#[tokio::test(start_paused = true)]
async fn a_write_that_is_too_much_to_send_to_all_its_mirrors_invalidates_them() {
    let streams = Streams::default();
    let diff = Diff::single(0, vec![1; 1 << 20].into());
    let mut first = mirror(&streams, 0..256);
    streams.subscriptions().handle_write(REGION, &diff, || false);
    assert!(matches!(first.pushes().await[..], [Push::Update { .. }]));

    let others: Vec<TestClient> = (0..20).map(|_| mirror(&streams, 0..300)).collect();
    streams.subscriptions().handle_write(REGION, &diff, || false);
    for mut client in others.into_iter().chain([first]) {
        assert_eq!(client.pushes().await, [invalidation(0..256)]);
    }
}

#[tokio::test(start_paused = true)]
async fn rewritten_pages_are_invalidated_at_once_or_if_lazy_ahead_of_the_next_reply() {
    for is_lazy in [false, true] {
        let streams = Streams::default();
        let mut client = mirror(&streams, 0..10);
        let pages = PageRanges::of_bytes(2 * PAGE + 1..4 * PAGE + 1);
        streams.subscriptions().deliver().handle_rewrite(REGION, &pages, is_lazy);
        if is_lazy {
            assert_eq!(client.pushes().await, []);
            client.call().send(Ok(dsm_wire::Reply::Done));
        }
        assert_eq!(client.pushes().await, [invalidation(2..5)]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_change_to_too_many_mirrored_pages_ends_just_the_streams_that_have_some() {
    let streams = Streams::default();
    let end = INVALIDATION_BUDGET as u64;
    let clients = [0..end, end - 1..end, end..end + 1].map(|pages| mirror(&streams, pages));
    let pages = PageRanges::of_bytes(0..end * PAGE);
    streams.subscriptions().deliver().handle_rewrite(REGION, &pages, false);
    assert_eq!(clients.map(|client| client.stream.has_ended()), [true, true, false]);
}

#[tokio::test(start_paused = true)]
async fn a_closed_stream_is_forgotten_in_steps_and_cannot_subscribe_again() {
    let streams = Streams::default();
    let subscriptions = streams.subscriptions();
    let client = mirror(&streams, 0..2 * MAX_SWEPT as u64);
    streams.close(&client.stream);
    subscriptions.subscribe(&client.stream, REGION, &Memory::default(), 0..8);
    for left in [MAX_SWEPT, 0] {
        subscriptions.handle_write(REGION, &Diff::single(1000 * PAGE, "x".into()), || false);
        assert_eq!(subscriptions.0.lock().by_page.len(), left);
    }
    assert!(subscriptions.0.lock().mirrors.is_empty());
}
