//! A `timerfd`.

use std::io;
use std::time::Duration;

use rustix::time::{self, Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags};
use tokio::net::unix::pipe::Receiver;

/// Ticks once in each period. It is no pipe, but it reads like one, and that is tokio's safe way to wait
/// on a descriptor.
#[derive(Debug)]
pub struct Ticker(Receiver);

impl Ticker {
    /// The first tick comes one period from now.
    pub fn start(period: Duration) -> io::Result<Self> {
        let period = period.try_into().map_err(io::Error::other)?;
        let flags = TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC;
        let timer = time::timerfd_create(TimerfdClockId::Monotonic, flags)?;
        let ticks = Itimerspec { it_interval: period, it_value: period };
        time::timerfd_settime(&timer, TimerfdTimerFlags::empty(), &ticks)?;
        Receiver::from_owned_fd_unchecked(timer).map(Self)
    }

    /// Waits until it has ticked since this last returned.
    pub async fn tick(&self) -> io::Result<()> {
        // Reading the count of ticks is what lets the timer fire again.
        while let Err(error) = self.0.try_read(&mut [0; 8]) {
            if error.kind() != io::ErrorKind::WouldBlock {
                return Err(error);
            }
            self.0.readable().await?;
        }
        Ok(())
    }
}
