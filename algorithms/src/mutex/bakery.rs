//! Lamport's bakery lock.

use super::Lock;
use crate::error::next_stamp;
use crate::{Array, Layout, Memory, Process, Result, Spinner};

/// A first-come, first-served lock: take a ticket higher than any you see, then wait for everyone
/// with a lower one. Ids break ties.
///
/// Tickets grow for as long as someone always holds one. They have 64 bits.
///
/// - **Guarantees** mutual exclusion and no lockout. Each other process overtakes a waiter at most
///   once.
/// - **Needs** 2n single-writer registers, which need not be atomic: regular ones will do.
/// - **Costs** 3n steps in and 1 out, without contention.
#[derive(Debug)]
pub struct Bakery<M> {
    spinner: Spinner<M>,
    process: Process,
    choosing: Array<M, bool>,
    /// 0 for a process that does not want the lock.
    tickets: Array<M, u64>,
}

impl<M: Memory> Bakery<M> {
    /// Builds this process's view.
    pub fn new(layout: &mut Layout<M>) -> Result<Self> {
        Ok(Self {
            spinner: layout.spinner(),
            process: layout.process(),
            choosing: layout.array()?,
            tickets: layout.array()?,
        })
    }

    async fn take_ticket(&self) -> Result<u64> {
        self.choosing.mine().write(true).await?;
        let mut highest = 0;
        for other in self.process.others() {
            highest = highest.max(self.tickets.of(other)?.read().await?);
        }
        let ticket = next_stamp(highest, u64::MAX)?;
        self.tickets.mine().write(ticket).await?;
        self.choosing.mine().write(false).await?;
        Ok(ticket)
    }
}

impl<M: Memory> Lock for Bakery<M> {
    async fn acquire(&self) -> Result<()> {
        let my_place = (self.take_ticket().await?, self.process.id());
        for other in self.process.others() {
            // One that is still choosing may be about to write a ticket that comes before ours.
            self.choosing.of(other)?.wait_for(false).await?;
            let is_not_ahead = || async {
                let ticket = self.tickets.of(other)?.read().await?;
                Ok(ticket == 0 || my_place < (ticket, other))
            };
            self.spinner.until(is_not_ahead).await?;
        }
        Ok(())
    }

    async fn release(&self) -> Result<()> {
        self.tickets.mine().write(0).await
    }
}
