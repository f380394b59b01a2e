//! The memory handle of a simulated process: each access waits for the scheduler.

use std::future::poll_fn;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Poll;

use super::registers::{Reply, Request, Semantics};
use crate::{Error, Location, Memory, ReadModifyWrite, Result, Spin};

/// A process's handle to the memory of a [`System`](super::System), which is sparse and unbounded.
#[derive(Debug)]
pub struct Simulated {
    semantics: Semantics,
    port: Arc<Mutex<Port>>,
}

/// What a process and the scheduler tell each other.
#[derive(Debug, Default)]
pub(super) struct Port {
    pub(super) request: Option<Request>,
    pub(super) reply: Option<Reply>,
    /// How many steps the process has taken.
    moves: u64,
    /// Whether a request has been made whose reply has not been picked up.
    busy: bool,
    /// Identifies the process's local state: equal trails mean equal behaviour from here on.
    pub(super) trail: Vec<Trace>,
    pub(super) section: Section,
    /// The spin loops that the process is inside, the innermost last.
    pub(super) loops: Vec<Loop>,
    pub(super) failed_attempts: usize,
    pub(super) span: Span,
}

#[derive(Debug)]
pub(super) struct Loop {
    /// The length of the trail when the loop began.
    trail: usize,
    /// The number of moves when its latest attempt began.
    moves: u64,
}

impl Port {
    fn attempt_took_no_step(&self) -> bool {
        self.loops.last().is_some_and(|innermost| innermost.moves == self.moves)
    }

    /// A failed attempt leaves nothing on the trail, and a finished loop only that it finished.
    fn spin(&mut self, point: Spin) {
        if point != Spin::Begin
            && let Some(innermost) = self.loops.pop()
        {
            self.trail.truncate(innermost.trail);
        }
        match point {
            Spin::End => return self.trail.push(Trace::LoopEnded(self.loops.len())),
            Spin::Retry => self.failed_attempts += 1,
            Spin::Begin if self.section == Section::Doorway => self.section = Section::Waiting,
            Spin::Begin => {}
        }
        self.loops.push(Loop { trail: self.trail.len(), moves: self.moves });
    }
}

/// One thing that a process remembers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Trace {
    /// A reply arrived; its words follow.
    Step,
    Word(u64),
    /// A spin loop ended, inside this many others. Its replies are forgotten.
    LoopEnded(usize),
    /// A lock's user began this section of this passage. Everything before is forgotten.
    Began(Section, u32),
}

/// Where the user of a lock is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) enum Section {
    #[default]
    Remainder,
    /// The entry code, before its first spin loop.
    Doorway,
    /// The rest of the entry code.
    Waiting,
    Critical,
    Exit,
}

/// How far the operation being recorded has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Span {
    #[default]
    Closed,
    /// It will begin with the next step.
    Opening,
    Open {
        start: u64,
        end: u64,
        steps: u64,
    },
}

impl Simulated {
    pub(super) fn new(semantics: Semantics) -> Self {
        Self { semantics, port: Arc::default() }
    }

    /// Another handle for the same process.
    pub(super) fn share(&self) -> Self {
        Self { semantics: self.semantics, port: Arc::clone(&self.port) }
    }

    pub(super) fn port(&self) -> MutexGuard<'_, Port> {
        self.port.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) async fn idle(&self, description: &'static str) -> Result<()> {
        self.step(Request::Idle(description)).await.map(drop)
    }

    /// Declares that the process's local state is now just its section and its passage.
    pub(super) fn begin(&self, section: Section, passage: u32) {
        let mut port = self.port();
        port.section = section;
        port.trail = vec![Trace::Began(section, passage)];
    }

    async fn step(&self, request: Request) -> Result<Reply> {
        {
            let mut port = self.port();
            if std::mem::replace(&mut port.busy, true) {
                return Err(Error::Unexplorable { reason: "a process made two accesses at once" });
            }
            port.request = Some(request);
        }
        poll_fn(|_| {
            let mut port = self.port();
            let Some(reply) = port.reply.take() else { return Poll::Pending };
            port.busy = false;
            port.moves += 1;
            port.trail.push(Trace::Step);
            port.trail.extend(reply.iter().copied().map(Trace::Word));
            Poll::Ready(Ok(reply))
        })
        .await
    }
}

impl Memory for Simulated {
    fn capacity(&self) -> u64 {
        u64::MAX
    }

    fn width(&self) -> usize {
        usize::MAX
    }

    async fn read(&self, at: Location, words: &mut [u64]) -> Result<()> {
        let reply = self.step(Request::Read { at, words: words.len() }).await?;
        words.iter_mut().zip(reply).for_each(|(word, read)| *word = read);
        Ok(())
    }

    async fn write(&self, at: Location, words: &[u64]) -> Result<()> {
        if self.semantics != Semantics::Atomic {
            self.step(Request::StartWrite { at }).await?;
        }
        self.step(Request::Write { at, words: words.to_vec() }).await.map(drop)
    }

    async fn spin(&self, point: Spin) -> Result<()> {
        // An attempt that took no step would otherwise never give the scheduler its turn.
        if point == Spin::Retry && self.port().attempt_took_no_step() {
            self.idle("spins").await?;
        }
        self.port().spin(point);
        Ok(())
    }
}

impl ReadModifyWrite for Simulated {
    type Link = u64;

    async fn test_and_set(&self, at: Location) -> Result<bool> {
        Ok(self.swap(at, 1).await? != 0)
    }

    async fn fetch_add(&self, at: Location, amount: u64) -> Result<u64> {
        Ok(self.step(Request::FetchAndAdd { at, amount }).await?[0])
    }

    async fn swap(&self, at: Location, value: u64) -> Result<u64> {
        Ok(self.step(Request::Swap { at, value }).await?[0])
    }

    async fn compare_and_swap(&self, at: Location, expected: u64, new: u64) -> Result<u64> {
        Ok(self.step(Request::CompareAndSwap { at, expected, new }).await?[0])
    }

    async fn load_link(&self, at: Location) -> Result<(u64, u64)> {
        let reply = self.step(Request::LoadLink { at }).await?;
        Ok((reply[0], reply[1]))
    }

    async fn store_conditional(&self, at: Location, link: u64, value: u64) -> Result<bool> {
        Ok(self.step(Request::StoreConditional { at, link, value }).await?[0] == 1)
    }
}
