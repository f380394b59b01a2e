//! Seeded sequences of overlapping and dropped calls, on every model, against a naive model.
//!
//! Set `DSM_PROCESS_SEEDS` to run more seeds than usual.

mod naive;
mod program;
mod world;

use std::cell::RefCell;
use std::future::pending;
use std::ops::Range;
use std::rc::Rc;

use dsm_consistency::log::Atomic;
use dsm_consistency::{Feature, FencingToken, MODELS, Model};
use futures::FutureExt;
use naive::WINDOW;
use program::Program;
use world::World;

use super::pipeline::MAX_QUEUE_BYTES;
use super::{GuardId, Intent, Process};

const SEEDS: u64 = 500;
/// Each call takes at most one of the 255 numbers that a write can have.
const CALLS: u64 = 60;

/// Names the run in which a check failed.
struct Run(Model, u64);

impl Drop for Run {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("on {}, with seed {}", self.0, self.1);
        }
    }
}

fn some_bytes(world: &World) -> Range<u64> {
    let start = world.within(WINDOW);
    start..world.within(start + 1..WINDOW.end.min(start + 20) + 1)
}

fn begin_a_call(program: &Rc<Program>, guards: &RefCell<Vec<GuardId>>, number: u64) {
    let world = &program.world;
    let this = program.clone();
    let mut range = some_bytes(world);
    let has_plain_access = !program.offers(Feature::Bindings);
    match world.within(0..14) {
        0..3 if has_plain_access => world.call(this.read(range)),
        3..6 if has_plain_access => {
            if program.is_pipelined && world.percent(30) {
                range.end += MAX_QUEUE_BYTES as u64 / 2;
            }
            world.call(this.write(None, range));
        }
        6 => world.call(this.flush()),
        7 if program.offers(Feature::Sync) && world.percent(50) => {
            world.call(this.publish(Intent::Sync));
        }
        7 if program.offers(Feature::Barriers) => world.call(this.publish(Intent::Arrive)),
        8 if program.offers(Feature::Atomics) => {
            let new = u64::from_le_bytes([world.naive.borrow_mut().next_number(); 8]);
            let atomic = world.percent(80).then_some(Atomic::Swap(new));
            world.call(this.publish(Intent::Word { offset: range.start / 8 * 8, atomic }));
        }
        9..13 if program.offers(Feature::Locks) => {
            let mut held = world.take(guards, |_| true);
            if held.is_some() && world.percent(30) {
                guards.borrow_mut().extend(held.take());
            }
            let guard =
                held.unwrap_or(GuardId { epoch: program.epoch.get(), token: FencingToken(number) });
            match world.within(0..10) {
                0 => program.drop_guard(guard),
                1..4 => world.call(this.publish(Intent::Release(guard))),
                _ if program.offers(Feature::BufferedWrites) => {
                    world.call(this.write(Some(guard), range));
                    guards.borrow_mut().push(guard);
                }
                _ => guards.borrow_mut().push(guard),
            }
        }
        _ => program.write_in_the_cluster(range),
    }
}

fn run(model: Model, is_pipelined: bool, seed: u64) {
    let _run = Run(model, seed);
    let world = World::new(seed);
    let (process, reads, epoch, aborted) = Default::default();
    let program = Rc::new(Program {
        world: world.clone(),
        process,
        model,
        is_pipelined,
        reads,
        epoch,
        aborted,
    });
    let guards = RefCell::default();

    // A seed chooses the mix as well as the order.
    let sometimes = |percent| if world.percent(50) { percent } else { 0 };
    let drops = sometimes(5);
    let timeouts = sometimes(3);
    let lapses = sometimes(4);
    world.fail_requests(sometimes(15));
    let steps_per_call = world.within(2..12);
    for number in 0..CALLS {
        if world.percent(lapses) {
            program.lapse(guards.take());
        }
        begin_a_call(&program, &guards, number);
        for _ in 0..world.within(0..steps_per_call) {
            program.observe();
            if world.percent(drops) {
                world.drop_a_call();
            } else if world.percent(timeouts) {
                world.expire_a_timer();
            } else if world.percent(40) || !world.run_a_task() {
                world.deliver_a_message();
            }
        }
        program.observe();
    }

    // Once the faults end, every call does. One flush may report a failure, and the next has none.
    world.fail_requests(0);
    for guard in guards.take() {
        program.drop_guard(guard);
    }
    for _ in 0..3 {
        while world.run_a_task() || world.deliver_a_message() {
            program.observe();
        }
        assert!(world.is_idle(), "calls hang");
        if program.process.is_pending() {
            world.call(program.clone().flush());
        }
    }
    assert!(!program.process.is_pending());
    let naive = world.naive.borrow();
    naive.assert_paid(&naive.owed(&WINDOW, |writer| writer == naive::Writer::Handle));
}

fn run_seeds(models: impl Iterator<Item = Model>, is_pipelined: bool) {
    let seeds = std::env::var("DSM_PROCESS_SEEDS").map_or(SEEDS, |seeds| seeds.parse().unwrap());
    // Models that a process treats alike get different seeds, which are the same whatever their count.
    for (model, index) in models.zip(0..) {
        for seed in 0..seeds {
            run(model, is_pipelined, seed * 100 + index);
        }
    }
}

#[test]
fn calls_that_overlap_keep_their_promises_on_every_model() {
    run_seeds(MODELS.into_iter(), false);
}

#[test]
fn calls_that_overlap_keep_their_promises_on_every_pipelined_model() {
    let models = MODELS.into_iter();
    run_seeds(models.filter(|&model| Feature::Pipelining.offered_by(model)), true);
}

#[test]
fn a_flush_waits_for_the_writes_before_it_and_not_for_those_after() {
    let process = Process::default();
    let write = || {
        let run = dsm_consistency::Run { offset: 0, data: vec![1].into() };
        process.enqueue(run, pending()).now_or_never().unwrap().unwrap()
    };
    write();
    let mut flush = Box::pin(process.flush(pending()));
    for _ in 0..2 {
        assert_eq!((&mut flush).now_or_never(), None);
        write();
        assert!(process.next_batch(Ok(())).is_some());
    }
    assert_eq!(flush.now_or_never(), Some(Ok(())));
}
