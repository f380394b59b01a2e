//! Many runs, side by side.

use std::ops::Range;
use std::sync::mpsc;

use parking_lot::Mutex;

use crate::{Detail, Report};

/// Runs each seed on one of some threads, and hands `visit` each report as it comes.
pub fn search(seeds: Range<u64>, threads: usize, mut visit: impl FnMut(u64, Report)) {
    let (seeds, (sender, reports)) = (Mutex::new(seeds), mpsc::channel());
    let next = || seeds.lock().next();
    std::thread::scope(|scope| {
        for sender in std::iter::repeat_n(sender, threads) {
            scope.spawn(move || {
                let run = |seed| sender.send((seed, crate::run(seed, Detail::Quiet))).ok();
                std::iter::from_fn(next).try_for_each(run)
            });
        }
        reports.into_iter().for_each(|(seed, report)| visit(seed, report));
    });
}
