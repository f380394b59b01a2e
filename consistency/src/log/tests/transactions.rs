use super::*;

fn transact(expected: &'static str, writes: Diff, fence: Option<RequestId>) -> Operation {
    let expected = Diff::single(0, expected.into()).0;
    let transaction = ByteTransaction { expected, writes: writes.into() };
    Operation::Transact { region: REGION, transaction, fence: fence.map(|it| it.sequence) }
}

#[test]
fn a_transaction_on_bytes_needs_its_condition_its_fence_and_room_for_all_of_it() {
    let mut log = Log::new(Model::Sequential);
    let write = || Diff::single(0, "ab".into());
    let conflict = Refusal::BytesConflict { offset: 0, found: "\0".into() };
    assert_eq!(log.run(A, transact("x", write(), None)), Err(conflict));
    let in_part = Diff([write().0, Diff::single(1 << 20, "c".into()).0].concat());
    assert!(matches!(log.run(A, transact("\0", in_part, None)), Err(Refusal::OutOfRange { .. })));
    let held = log.acquire(A, LockMode::Exclusive);
    log.release(held, Changes::default()).unwrap();
    assert_eq!(log.run(A, transact("\0", write(), Some(held))), Err(Refusal::LockLost));
    assert_eq!(log.bytes(2), "\0\0");
    log.run(A, transact("\0", write(), None)).unwrap();
    assert_eq!(log.bytes(2), "ab");
}
