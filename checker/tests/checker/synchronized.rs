//! Workloads with locks, barriers and syncs.

use dsm_checker::ReleaseOutcome::{Abandoned, Published, Refused, Unknown};
use dsm_checker::{Instruction, LockMode, Verdict, Workload, WorkloadError, check_synchronized};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// Checks one program for each process, written as instructions separated by `;`.
fn run(programs: &[impl AsRef<str>]) -> Result<Verdict, WorkloadError> {
    let mut workload = Workload::new();
    for (process, program) in programs.iter().enumerate() {
        for text in program.as_ref().split_terminator(';') {
            workload.push(process, instruction(text));
        }
    }
    check_synchronized(&workload)
}

fn instruction(text: &str) -> Instruction {
    let words: Vec<_> = text.split_whitespace().collect();
    let (name, number) = (words[1].into(), |index: usize| words[index].parse::<u64>().unwrap());
    match words[0] {
        "read" => Instruction::Read { key: name, value: number(2).into() },
        "write" => {
            let guard = words.get(3).map(|&lock| lock.into());
            Instruction::Write { key: name, value: number(2).into(), guard }
        }
        "lock" => Instruction::Acquire { lock: name, mode: LockMode::Exclusive, token: number(2) },
        "share" => Instruction::Acquire { lock: name, mode: LockMode::Shared, token: number(2) },
        "release" => Instruction::Release { lock: name, outcome: Published },
        "refused" => Instruction::Release { lock: name, outcome: Refused },
        "unknown" => Instruction::Release { lock: name, outcome: Unknown },
        "drop" => Instruction::Release { lock: name, outcome: Abandoned },
        "barrier" => Instruction::Barrier { name, generation: number(2) },
        _ => Instruction::Sync { order: number(1) },
    }
}

/// The values that the `?` in the programs may stand for.
#[track_caller]
fn allowed(programs: &[&str]) -> Vec<u64> {
    let is_valid = |value: &u64| {
        let programs: Vec<_> =
            programs.iter().map(|p| p.replace('?', &value.to_string())).collect();
        run(&programs).unwrap() == Verdict::Valid
    };
    (0..4).filter(is_valid).collect()
}

fn is_race(programs: &[&str]) -> bool {
    matches!(run(programs), Err(WorkloadError::Race(..)))
}

#[test]
fn tokens_decide_which_write_a_holder_sees() {
    let writers = "lock l 1; write x 1 l; release l; lock l 5; write x 2 l; release l";
    assert_eq!(allowed(&["lock l 0; read x ?; release l", writers]), [0]);
    assert_eq!(allowed(&["lock l 3; read x ?; release l", writers]), [1]);
    assert_eq!(allowed(&["share l 9; read x ?; release l", writers]), [2]);
}

#[test]
fn stale_read_is_explained_by_the_write_that_it_missed() {
    let verdict = run(&["lock l 1; write x 1; release l", "lock l 2; read x 0; release l"]);
    let Ok(Verdict::Invalid(violation)) = verdict else { panic!("{verdict:?}") };
    assert_eq!(
        violation.to_string().lines().collect::<Vec<_>>(),
        [
            "instruction 4 reads 0, but the writes that happen before it leave 1:",
            r#"  instruction 1: process 0: write "x" = 1"#,
            r#"  instruction 4: process 1: read "x" -> 0"#,
        ]
    );
}

#[test]
fn order_carries_from_one_lock_to_another() {
    let relay = "lock a 2; release a; lock b 3; release b";
    assert_eq!(
        allowed(&["write x 1; lock a 1; release a", relay, "lock b 4; read x ?; release b"]),
        [1]
    );
}

#[test]
fn process_sees_its_own_unpublished_write() {
    assert_eq!(allowed(&["write x 1; write x 2; read x ?"]), [2]);
}

#[test]
fn barriers_and_syncs_publish() {
    let overwriter = "write x 1; barrier b 1; barrier b 2; write x 2; barrier b 3";
    assert_eq!(allowed(&[overwriter, "barrier b 1; read x ?; barrier b 2; barrier b 3"]), [1]);
    assert_eq!(allowed(&["write x 1; sync 1", "sync 2; read x ?"]), [1]);
}

#[test]
fn accesses_with_nothing_between_them_are_a_race() {
    assert!(is_race(&["write x 1; sync 2", "sync 1; read x 0"]));
    assert!(is_race(&["write x 1; sync 1", "sync 1; read x 1"]));
    assert!(is_race(&["read x 0", "write x 1; sync 1"]));
    assert!(is_race(&["write x 1; barrier b 1", "write x 2; barrier b 1"]));
    assert!(is_race(&["lock a 1; write x 1; release a", "lock b 2; read x 1; release b"]));
    assert!(is_race(&["share l 1; write x 1; release l", "share l 2; read x 1; release l"]));
}

#[test]
fn only_its_own_release_publishes_a_guarded_write() {
    let nested = "lock a 1; write x 1 a; lock b 2; release b; release a";
    assert!(is_race(&[nested, "lock b 3; read x 1; release b"]));
    assert_eq!(allowed(&[nested, "lock a 3; read x ?; release a"]), [1]);
}

#[test]
fn refused_release_discards_the_buffer_and_a_dropped_guard_keeps_it() {
    let reader = "lock l 3; read x ?; release l";
    assert_eq!(allowed(&["lock l 1; write x 1 l", reader]), [0]);
    assert_eq!(allowed(&["lock l 1; write x 1 l; drop l; lock l 2; release l", reader]), [0]);
    assert_eq!(allowed(&["lock l 1; write x 1; refused l; lock l 2; release l", reader]), [0]);
    assert_eq!(allowed(&["lock l 1; write x 1; drop l; lock l 2; release l", reader]), [1]);
}

#[test]
fn holder_that_lost_its_lock_may_read_anything() {
    let successor = "lock l 2; write x 1 l; release l";
    assert_eq!(allowed(&["lock l 1; read x ?; refused l", successor]), [0, 1, 2, 3]);
}

#[test]
fn unknown_release_happens_whole_or_not_at_all() {
    let writer = "lock l 1; write x 1 l; write y 1 l; unknown l";
    assert_eq!(allowed(&[writer, "lock l 2; read y ?; release l"]), [0, 1]);
    assert_eq!(allowed(&[writer, "lock l 2; read x 1; read y ?; release l"]), [1]);
    assert_eq!(allowed(&[writer, "lock l 2; read x 0; read y ?; release l"]), [0]);
}

#[test]
fn holders_that_overlap_are_a_violation_unless_one_lost_the_lock() {
    let second = "lock l 2; barrier b 1; release l";
    let overlap = |end| run(&[&format!("lock l 1; barrier b 1; {end} l"), second]);
    assert!(matches!(overlap("release"), Ok(Verdict::Invalid(_))));
    assert_eq!(overlap("unknown"), Ok(Verdict::Valid));
    assert!(matches!(run(&["lock l 1", "share l 1"]), Ok(Verdict::Invalid(_))));
    assert_eq!(run(&["share l 1", "share l 1"]), Ok(Verdict::Valid));
}

#[test]
fn misused_lock_is_an_error() {
    assert!(matches!(run(&["release l"]), Err(WorkloadError::NotHeld(_))));
    assert!(matches!(run(&["write x 1 l"]), Err(WorkloadError::NotHeld(_))));
    assert!(matches!(run(&["lock l 1; lock l 2"]), Err(WorkloadError::AlreadyHeld(_))));
}

#[test]
fn agrees_with_trying_every_outcome_of_the_unknown_releases() {
    let mut random = StdRng::seed_from_u64(0);
    let mut valid = 0;
    for _ in 0..1000 {
        let mut programs = vec![String::new(); 3];
        // Every memory that some choice of outcomes can have left, and that fits the reads so far.
        let mut memories = vec![[0; 2]];
        for token in 0..7 {
            let program = &mut programs[random.random_range(0..3)];
            let end = ["release", "refused", "unknown", "unknown"][random.random_range(0..4)];
            *program += &format!("lock l {token};");
            let (key, value) = (random.random_range(0..2), random.random_range(0..2));
            *program += &format!("read {key} {value};");
            memories.retain(|memory| end != "release" || memory[key] == value);

            let mut written = memories.clone();
            for _ in 0..random.random_range(0..3) {
                let (key, value) = (random.random_range(0..2), random.random_range(0..2));
                *program += &format!("write {key} {value} l;");
                written.iter_mut().for_each(|memory| memory[key] = value);
            }
            *program += &format!("{end} l;");
            match end {
                "release" => memories = written,
                "unknown" => memories.extend(written),
                _ => {}
            }
        }
        let is_valid = run(&programs).unwrap() == Verdict::Valid;
        assert_eq!(is_valid, !memories.is_empty(), "{programs:#?}");
        valid += usize::from(is_valid);
    }
    assert!((100..900).contains(&valid));
}
