//! Everything around a process, in steps that a seed orders: its tasks, its timeouts, and a cluster
//! that applies each request and answers it some time later.

use std::cell::RefCell;
use std::ops::Range;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Wake, Waker};

use futures::channel::oneshot;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::naive::Naive;
use crate::Error;

struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

struct Task {
    future: Pin<Box<dyn Future<Output = ()>>>,
    woken: Arc<Woken>,
    /// A program may drop its own calls, and not the tasks that the client runs for them.
    is_droppable: bool,
}

/// What becomes of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    Answered,
    Refused,
    /// No answer comes, and the request may have been applied or not.
    Unanswered {
        is_applied: bool,
    },
}

pub(super) struct World {
    pub(super) naive: RefCell<Naive>,
    chance: RefCell<StdRng>,
    /// How many requests in a hundred fail.
    failures: RefCell<u32>,
    tasks: RefCell<Vec<Task>>,
    /// Requests and replies that are on their way, oldest first.
    messages: RefCell<Vec<oneshot::Sender<()>>>,
    timers: RefCell<Vec<oneshot::Sender<()>>>,
}

impl World {
    pub(super) fn new(seed: u64) -> Rc<Self> {
        Rc::new(Self {
            naive: RefCell::new(Naive::new()),
            chance: RefCell::new(StdRng::seed_from_u64(seed)),
            failures: RefCell::new(0),
            tasks: RefCell::default(),
            messages: RefCell::default(),
            timers: RefCell::default(),
        })
    }

    pub(super) fn within(&self, range: Range<u64>) -> u64 {
        self.chance.borrow_mut().random_range(range)
    }

    pub(super) fn percent(&self, percent: u32) -> bool {
        self.within(0..100) < percent.into()
    }

    /// Removes one of the items that are `eligible`.
    pub(super) fn take<T>(
        &self,
        from: &RefCell<Vec<T>>,
        eligible: impl Fn(&T) -> bool,
    ) -> Option<T> {
        let mut from = from.borrow_mut();
        let places: Vec<usize> = (0..from.len()).filter(|&place| eligible(&from[place])).collect();
        let choice = (!places.is_empty()).then(|| self.within(0..places.len() as u64))?;
        Some(from.remove(places[choice as usize]))
    }

    pub(super) fn fail_requests(&self, percent: u32) {
        self.failures.replace(percent);
    }

    /// Begins a call of the program's, and runs it as far as it goes at once.
    pub(super) fn call(&self, call: impl Future<Output = ()> + 'static) {
        let woken = Arc::new(Woken(AtomicBool::new(true)));
        self.poll(Task { future: Box::pin(call), woken, is_droppable: true });
    }

    pub(super) fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        let woken = Arc::new(Woken(AtomicBool::new(true)));
        self.tasks.borrow_mut().push(Task { future: Box::pin(task), woken, is_droppable: false });
    }

    fn poll(&self, mut task: Task) {
        task.woken.0.store(false, Ordering::Relaxed);
        let waker = Waker::from(task.woken.clone());
        if task.future.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
            self.tasks.borrow_mut().push(task);
        }
    }

    /// Polls a task that has been woken, and no other, so that a lost wake-up shows as a hang.
    pub(super) fn run_a_task(&self) -> bool {
        let task = self.take(&self.tasks, |task| task.woken.0.load(Ordering::Relaxed));
        task.map(|task| self.poll(task)).is_some()
    }

    pub(super) fn drop_a_call(&self) {
        drop(self.take(&self.tasks, |task| task.is_droppable));
    }

    pub(super) fn deliver_a_message(&self) -> bool {
        self.take(&self.messages, |_| true).map(|message| message.send(())).is_some()
    }

    pub(super) fn expire_a_timer(&self) {
        if let Some(timer) = self.take(&self.timers, |timer| !timer.is_canceled()) {
            timer.send(()).ok();
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.tasks.borrow().is_empty()
    }

    /// The time that a request or a reply takes.
    pub(super) async fn travel(&self) {
        let (message, arrival) = oneshot::channel();
        self.messages.borrow_mut().push(message);
        arrival.await.unwrap();
    }

    pub(super) async fn timeout(&self, may_have_happened: bool) -> Error {
        let (timer, expiry) = oneshot::channel();
        self.timers.borrow_mut().push(timer);
        expiry.await.unwrap();
        Error::unanswered(may_have_happened, "timed out")
    }

    pub(super) fn fate(&self) -> Fate {
        match (self.percent(*self.failures.borrow()), self.percent(40)) {
            (false, _) => Fate::Answered,
            (true, true) => Fate::Refused,
            (true, false) => Fate::Unanswered { is_applied: self.percent(50) },
        }
    }
}

impl Fate {
    pub(super) fn is_applied(self) -> bool {
        matches!(self, Self::Answered | Self::Unanswered { is_applied: true })
    }

    pub(super) fn result(self) -> Result<(), Error> {
        match self {
            Self::Answered => Ok(()),
            Self::Refused => Err(Error::unanswered(false, "refused")),
            Self::Unanswered { .. } => Err(Error::unanswered(true, "no answer")),
        }
    }
}
