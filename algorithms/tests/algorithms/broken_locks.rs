//! Each check of a lock can fail: the classic wrong attempts are caught, each for its own fault.

use dsm_algorithms::explore::{LockReport, LockSystem, Schedule, Simulated};
use dsm_algorithms::mutex::{Lock, TestAndSetLock};
use dsm_algorithms::{Array, Layout, ProcessId, Result, Spinner, Variable};

use crate::locks::excludes;

#[derive(Clone, Copy)]
enum Attempt {
    LookThenFlag,
    FlagThenLook,
    BackOff,
    TakeTurns,
    PetersonWithWritesSwapped,
    BakeryWithoutChoosing,
    ExitThatWaits,
}

struct Broken {
    attempt: Attempt,
    spinner: Spinner<Simulated>,
    me: ProcessId,
    other: ProcessId,
    flags: Array<Simulated, u64>,
    turn: Variable<Simulated, u64>,
}

impl Lock for Broken {
    async fn acquire(&self) -> Result<()> {
        let (mine, theirs) = (self.flags.mine(), self.flags.of(self.other)?);
        let my_turn = self.me.index() as u64;
        match self.attempt {
            Attempt::LookThenFlag => {
                theirs.wait_for(0).await?;
                mine.write(1).await
            }
            Attempt::FlagThenLook => {
                mine.write(1).await?;
                theirs.wait_for(0).await
            }
            Attempt::BackOff => {
                let attempt = || async {
                    mine.write(1).await?;
                    let free = theirs.read().await? == 0;
                    if !free {
                        mine.write(0).await?;
                    }
                    Ok(free)
                };
                self.spinner.until(attempt).await
            }
            Attempt::TakeTurns => self.turn.wait_for(my_turn).await,
            Attempt::PetersonWithWritesSwapped => {
                self.turn.write(1 - my_turn).await?;
                mine.write(1).await?;
                let may_enter = || async {
                    Ok(self.turn.read().await? == my_turn || theirs.read().await? == 0)
                };
                self.spinner.until(may_enter).await
            }
            Attempt::BakeryWithoutChoosing => {
                let ticket = theirs.read().await? + 1;
                mine.write(ticket).await?;
                let is_not_ahead = || async {
                    let rival = theirs.read().await?;
                    Ok(rival == 0 || (ticket, self.me) < (rival, self.other))
                };
                self.spinner.until(is_not_ahead).await
            }
            Attempt::ExitThatWaits => {
                self.spinner.until(|| async { Ok(self.turn.swap(1).await? == 0) }).await
            }
        }
    }

    async fn release(&self) -> Result<()> {
        match self.attempt {
            Attempt::TakeTurns => self.turn.write(self.other.index() as u64).await,
            Attempt::ExitThatWaits => {
                self.turn.write(0).await?;
                self.turn.wait_for(0).await
            }
            _ => self.flags.mine().write(0).await,
        }
    }
}

fn build(attempt: Attempt) -> impl Fn(&mut Layout<Simulated>) -> Result<Broken> {
    move |layout| {
        let me = layout.process().id();
        let other = ProcessId::new(1 - me.index());
        let (flags, turn) = (layout.array()?, layout.variable()?);
        Ok(Broken { attempt, spinner: layout.spinner(), me, other, flags, turn })
    }
}

fn check(attempt: Attempt) -> LockReport {
    LockSystem::endless(2, build(attempt)).check().unwrap()
}

#[test]
fn locks_that_let_two_in_are_caught() {
    use Attempt::{BakeryWithoutChoosing, LookThenFlag, PetersonWithWritesSwapped};
    for attempt in [LookThenFlag, PetersonWithWritesSwapped, BakeryWithoutChoosing] {
        let system = LockSystem::bounded(2, 3, build(attempt));
        assert!(system.check().unwrap().collision.is_some());
        assert!((0..2000).any(|seed| !excludes(&system.run(&Schedule::Random { seed }).unwrap())));
    }
}

#[test]
fn a_collision_is_reported_as_the_shortest_story() {
    let steps = check(Attempt::LookThenFlag).collision.unwrap();
    assert_eq!(
        steps.iter().map(ToString::to_string).collect::<Vec<_>>(),
        [
            "p0 wants the lock",
            "p0 reads [0] from r1",
            "p1 wants the lock",
            "p1 reads [0] from r0",
            "p0 writes [1] to r0",
            "p1 writes [1] to r1",
        ]
    );
}

#[test]
fn waiting_for_each_other_is_a_deadlock() {
    let report = check(Attempt::FlagThenLook);
    assert_eq!(report.collision, None);
    assert_eq!(report.deadlock.unwrap().cycle.len(), 2);
}

#[test]
fn backing_off_in_step_for_ever_is_a_deadlock() {
    let report = check(Attempt::BackOff);
    assert_eq!(report.collision, None);
    assert!(report.deadlock.unwrap().cycle.iter().any(|step| step.to_string().contains("writes")));
}

#[test]
fn waiting_for_a_process_that_stays_in_its_remainder_is_a_deadlock() {
    let report = check(Attempt::TakeTurns);
    assert_eq!(report.collision, None);
    assert_eq!(report.deadlock.unwrap().cycle.len(), 1);
}

#[test]
fn an_exit_that_can_wait_for_ever_is_caught() {
    let report = check(Attempt::ExitThatWaits);
    assert_eq!(report.deadlock, None);
    assert!(report.stuck_exit.is_some());
}

#[test]
fn with_bounded_passages_an_unfair_lock_is_overtaken_by_every_one() {
    for passages in 1..=4 {
        let report = LockSystem::bounded(2, passages, TestAndSetLock::new).check().unwrap();
        assert_eq!(report.most_overtaken, Some(passages as usize));
    }
}
