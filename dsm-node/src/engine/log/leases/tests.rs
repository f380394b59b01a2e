use std::time::Duration;

use dsm_consistency::LogIndex;
use dsm_consistency::lease::{Footprint, LEASE};
use dsm_consistency::log::ProposalId;
use dsm_wire::ManualClock;

use super::*;
use crate::streams::Feed;
use crate::testing::{REGION, TestClient, store_word};

const TERM: Term = Term(2);
const SECOND_PAGE: u64 = 4096;

struct Leader {
    leases: Leases,
    clock: Arc<ManualClock>,
}

impl Leader {
    /// One that heard from the last leader just now.
    fn elected() -> Self {
        let clock = Arc::<ManualClock>::default();
        let leases = Leases::new(
            Clock::Manual(clock.clone()),
            Arc::default(),
            Arc::default(),
            Arc::default(),
        );
        leases.lead(TERM, clock.now());
        Self { leases, clock }
    }

    /// One that has outlived the last leader's leases.
    fn settled() -> Self {
        let leader = Self::elected();
        leader.pass(LEASE);
        leader
    }

    fn pass(&self, time: Duration) {
        self.clock.advance(time);
        self.leases.expire();
    }

    fn client(&self) -> TestClient {
        TestClient::open(&self.leases.streams, Some(Feed::new(Push::Reached(LogIndex(0)))))
    }

    fn lease_first_page(&self, client: &TestClient) -> bool {
        let id = client.stream.id();
        self.leases
            .renew(TERM, &client.stream, 0, |table| table.grant(id, REGION, 0..8, usize::MAX))
    }

    /// A client that holds the first page, and has heard of its lease.
    async fn reader(&self) -> TestClient {
        let mut client = self.client();
        assert!(self.lease_first_page(&client));
        assert!(matches!(client.pushes().await[..], [Push::Lease { .. }]));
        client
    }

    fn write(&self, offset: u64) {
        let command = store_word(2, offset, 7);
        let footprint = Footprint::of(&command);
        let receipt = Receipt { id: ProposalId(0), footprint, forwarded: None };
        self.leases.admit(Queued { command, receipt }, Urgency::Now);
    }

    fn take_ready(&self) -> Vec<Receipt> {
        self.leases.queue.take_all().map(|queued| queued.receipt).collect()
    }
}

async fn recalled(client: &mut TestClient) -> u64 {
    match &client.pushes().await[..] {
        [Push::Invalidate { pages, serial: Some(serial), .. }] if *pages == [PageNumber(0)] => {
            *serial
        }
        pushes => panic!("{pushes:?}"),
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_waits_until_every_holder_has_dropped_the_page() {
    let leader = Leader::settled();
    let readers = [leader.reader().await, leader.reader().await];
    leader.write(0);
    for mut reader in readers {
        assert_eq!(leader.take_ready().len(), 0);
        let serial = recalled(&mut reader).await;
        leader.leases.handle_invalidated(reader.stream.id(), serial);
    }
    assert_eq!(leader.take_ready().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_write_to_another_page_does_not_wait_behind_one_that_is_held() {
    let leader = Leader::settled();
    let _reader = leader.reader().await;
    leader.write(0);
    leader.write(SECOND_PAGE);
    assert_eq!(leader.take_ready().len(), 1);
    assert_eq!(leader.leases.take_held().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_holder_whose_stream_has_ended_is_waited_for_until_its_lease_runs_out() {
    let leader = Leader::settled();
    let reader = leader.reader().await;
    leader.leases.streams.close(&reader.stream);
    leader.write(0);
    leader.pass(LEASE - Duration::from_nanos(1));
    assert_eq!(leader.take_ready().len(), 0);
    leader.pass(Duration::from_nanos(1));
    assert_eq!(leader.take_ready().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_page_is_not_leased_from_when_a_write_arrives_until_it_is_applied() {
    let leader = Leader::settled();
    let client = leader.client();
    leader.write(0);
    let receipts = leader.take_ready();
    assert!(!leader.lease_first_page(&client));
    leader.leases.handle_settled(Term(TERM.0 - 1), &receipts);
    assert!(!leader.lease_first_page(&client), "a receipt of another term says nothing");
    leader.leases.handle_settled(TERM, &receipts);
    assert!(leader.lease_first_page(&client));
}

#[tokio::test(start_paused = true)]
async fn a_new_leader_holds_writes_until_the_last_leaders_leases_have_run_out() {
    let leader = Leader::elected();
    leader.write(0);
    leader.pass(LEASE / 2);
    assert_eq!(leader.take_ready().len(), 0);
    leader.pass(LEASE / 2);
    assert_eq!(leader.take_ready().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn only_the_leader_of_the_confirmed_term_grants_and_only_to_a_cache() {
    let leader = Leader::settled();
    let mut caching = leader.client();
    let mut plain = TestClient::open(&leader.leases.streams, None);
    assert!(!leader.lease_first_page(&plain));
    assert!(!leader.leases.renew(Term(TERM.0 - 1), &caching.stream, 0, |_| true));
    leader.leases.follow();
    assert!(!leader.lease_first_page(&caching));
    assert_eq!((caching.pushes().await, plain.pushes().await), (vec![], vec![]));
}
