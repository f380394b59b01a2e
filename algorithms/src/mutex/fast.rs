//! Lamport's fast mutex.

use super::Lock;
use crate::{Array, Layout, Memory, Process, ProcessId, Result, Spinner, Variable};

/// A lock whose cost without contention does not depend on n.
///
/// Its fast path is a [splitter](crate::collect::Splitter): a process that finds the door open, and
/// after shutting it is still the last to have arrived, goes straight in. The others that got
/// through the door wait for the race to settle, and the last to have shut it goes in.
///
/// - **Guarantees** mutual exclusion and no deadlock, but not freedom from lockout.
/// - **Needs** two atomic multi-writer registers and n atomic single-writer bits.
/// - **Costs** 5 steps in and 2 out without contention, and O(n) an attempt with it.
#[derive(Debug)]
pub struct FastMutex<M> {
    spinner: Spinner<M>,
    process: Process,
    /// Lamport's x: the last process to arrive.
    arrived: Variable<M, Option<ProcessId>>,
    /// Lamport's y: the last process to shut the door, or `None` while it is open.
    door: Variable<M, Option<ProcessId>>,
    /// Lamport's b: set while a process is on the fast path or holds the lock by it.
    racing: Array<M, bool>,
}

impl<M: Memory> FastMutex<M> {
    /// Builds this process's view.
    pub fn new(layout: &mut Layout<M>) -> Result<Self> {
        Ok(Self {
            spinner: layout.spinner(),
            process: layout.process(),
            arrived: layout.variable()?,
            door: layout.variable()?,
            racing: layout.array()?,
        })
    }

    async fn attempt(&self) -> Result<bool> {
        let me = Some(self.process.id());
        self.racing.mine().write(true).await?;
        self.arrived.write(me).await?;
        if self.door.read().await?.is_some() {
            self.racing.mine().write(false).await?;
            self.door.wait_for(None).await?;
            return Ok(false);
        }
        self.door.write(me).await?;
        if self.arrived.read().await? != me {
            self.racing.mine().write(false).await?;
            for other in self.process.others() {
                self.racing.of(other)?.wait_for(false).await?;
            }
            if self.door.read().await? != me {
                self.door.wait_for(None).await?;
                return Ok(false);
            }
        }
        Ok(true)
    }
}

impl<M: Memory> Lock for FastMutex<M> {
    async fn acquire(&self) -> Result<()> {
        self.spinner.until(|| self.attempt()).await
    }

    async fn release(&self) -> Result<()> {
        self.door.write(None).await?;
        self.racing.mine().write(false).await
    }
}
