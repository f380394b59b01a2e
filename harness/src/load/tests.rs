use std::cell::Cell;

use super::*;

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Gives its operations their numbers, from 0, and has a function perform them.
struct Scripted<F>(Rc<Cell<u64>>, F);

impl<F: AsyncFnMut(u64) -> Result<Access, u64> + 'static> Worker for Scripted<F> {
    type Error = u64;

    async fn operate(&mut self) -> Result<Access, u64> {
        self.1(self.0.replace(self.0.get() + 1)).await
    }
}

#[tokio::test]
async fn every_operation_is_counted_as_what_it_was() {
    let begun = Rc::new(Cell::new(0));
    let script = async |number| match number % 3 {
        0 => Ok(Access::Read),
        1 => Ok(Access::Write),
        _ => Err(number),
    };
    let load = Load { warm_up: ms(0), length: ms(500), rate: None };
    let found = load.run((0..4).map(|_| Scripted(begun.clone(), script))).await.unwrap();

    let (begun, failures) = (begun.get(), found.failures.unwrap());
    assert_eq!((found.reads.count(), found.writes.count()), (begun.div_ceil(3), (begun + 1) / 3));
    assert_eq!((failures.count, failures.first), (begun / 3, 2));
}

#[tokio::test]
async fn the_warm_up_hides_latencies_but_not_failures() {
    let begun = Rc::new(Cell::new(0));
    let script = async |number| if number == 0 { Err(number) } else { Ok(Access::Read) };
    let load = Load { warm_up: ms(500), length: ms(100), rate: NonZeroU32::new(100) };
    let found = load.run([Scripted(begun.clone(), script)]).await.unwrap();

    assert_eq!(found.failures.unwrap().count, 1);
    assert!((1..=10).contains(&found.reads.count()) && begun.get() > 11);
}

#[tokio::test]
async fn an_open_loop_charges_a_stall_to_all_that_it_held_up() {
    let script = async |number| {
        if number == 0 {
            tokio::time::sleep(ms(300)).await;
        }
        Ok(Access::Write)
    };
    let load = Load { warm_up: ms(0), length: ms(200), rate: NonZeroU32::new(1000) };
    let found = load.run([Scripted(Rc::default(), script)]).await.unwrap();

    assert!(found.writes.count() > 1 && found.writes.percentile(0.0) >= ms(99));
    assert!(found.longest_pause >= ms(300));
}

#[tokio::test]
async fn a_backlog_that_cannot_be_worked_off_is_reported() {
    let script = async |_| {
        tokio::time::sleep(ms(100)).await;
        Ok(Access::Write)
    };
    let load = Load { warm_up: ms(0), length: ms(500), rate: NonZeroU32::new(10_000) };
    let found = load.run([Scripted(Rc::default(), script)]).await.unwrap();

    assert!(found.writes.count() <= 16 && found.unsent > 100);
}
